"""The slope of the posterior, averaged over grids whose pixels fall in other places.

Where one grid's pixels happen to fall, and how far its weights have settled, moves the best fit by
up to half its error. The grid depends on the way that a fit took, so the result would too.
"""

from contextlib import suppress

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inference.fitting.adaptation import MANY_PIXELS, adapt
from slit_hpc.inference.fitting.fairness import determinant_tilt
from slit_hpc.inference.fitting.objective import Objective
from slit_hpc.model.arrays import Array

_FEWEST, _MOST = 4, 20  # grids
_PRECISION = 0.06  # σ that their scatter may leave in any parameter


def mean_gradient(
    objective: Objective, theta: Array, frozen: Array, relaxed: Array, r_pix: float
) -> Array | None:
    """With the determinant's, given the Hessian under frozen weights and the posterior's own.

    None if there is no grid, or if the image is so large that its source is well sampled.
    """
    job, exposure = objective.model.job, objective.model.exposure
    if not objective.model.system(theta).source or exposure.mask.sum() > MANY_PIXELS:
        return None
    covariance, gradients = np.linalg.inv(relaxed), []
    to_sigmas = covariance / np.sqrt(np.diag(covariance))
    for dither in range(1, _MOST + 1):
        with suppress(SolveError):
            model, fit = adapt(job, exposure, theta, r_pix, dither=dither)
            other = Objective(model, fit.solver, objective.tolerance)
            other.tilt = determinant_tilt(other, theta, frozen, seed=dither)
            gradients.append(other.gradients(theta, [fit.x])[0])
        if (count := len(gradients)) >= _FEWEST:
            scatter = np.std(gradients @ to_sigmas, axis=0, ddof=1)
            if scatter.max() < _PRECISION * np.sqrt(count):
                break
    return np.mean(gradients, axis=0) if len(gradients) >= _FEWEST else None
