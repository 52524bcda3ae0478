"""A lens from the positions of a quasar's images alone, under the job's priors."""

from contextlib import suppress

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import DATA_GROUP
from slit_hpc.model.parameters import ParameterSpace

_SOURCE_PLANE_SD = 0.01  # arcseconds: the scatter that the first stage allows in the source plane
_MOST_EVALUATIONS = 60  # in each stage


def fit_positions(
    astrometry: Astrometry, space: ParameterSpace, theta: Array, held: Array | None = None
) -> Array:
    """The θ that best fits a quasar's positions, from the start `theta`, with `held` kept fixed.

    A first stage brings the images together in the source plane, where the misfit has no poles at
    critical curves. The second fits them in the image plane. A parameter without a Gaussian prior
    is loosely tied to its start.
    """
    from scipy.optimize import least_squares

    moving = space.select(["mass", DATA_GROUP]) & (True if held is None else ~held)
    gaussian = space.prior_precision > 0
    mean = theta + space.log_prior_gradient(theta) * gaussian / (space.prior_precision + ~gaussian)

    def whole(part: Array) -> Array:
        changed = theta.copy()
        changed[moving] = part
        return changed

    def misfit(part: Array, rough: bool) -> Array:
        at = whole(part)
        misses = astrometry.scatter(at) / _SOURCE_PLANE_SD if rough else astrometry.misses(at)
        return np.append(misses, ((at - mean) / space.prior_sd)[moving])

    part, bounds = theta[moving], (space.lower[moving], space.upper[moving])
    options = {"x_scale": space.prior_sd[moving], "max_nfev": _MOST_EVALUATIONS}
    for rough in (True, False) if moving.any() else ():
        with suppress(SolveError):  # as at a lens that a plugin cannot compute
            part = least_squares(misfit, part, bounds=bounds, args=(rough,), **options).x
    return whole(part)
