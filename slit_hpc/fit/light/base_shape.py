"""Refitting the shape of the smooth base under pixelated lens light, once the source is known."""

import numpy as np

from slit_hpc.inversion.amplitudes import non_negative_amplitudes
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.likelihood.galaxy_base import MOST_ELLIPTICITY, base_images
from slit_hpc.model.arrays import Array


def refitted_shape(
    exposure: Exposure, shape: tuple[float, ...], galaxy: Array
) -> tuple[float, ...]:
    """The base's shape, fitted under the PSF to `galaxy`, an image with the arcs taken out.

    The fit starts from `shape`: the centre's row and column, and two components of ellipticity.
    """
    from scipy.optimize import least_squares

    fitted, start = exposure.mask, np.array(shape)
    noise, data = exposure.noise[fitted], (galaxy / exposure.noise)[fitted]

    def misfit(change: Array) -> Array:
        design = base_images(exposure, tuple(start + change - 1))[:, fitted] / noise
        return data - non_negative_amplitudes(design.astype(float), data) @ design

    reach = np.array([2, 2, np.inf, np.inf])  # pixels
    limit = np.array([np.inf, np.inf, MOST_ELLIPTICITY, MOST_ELLIPTICITY])
    bounds = 1 + np.maximum(-reach, -limit - start), 1 + np.minimum(reach, limit - start)
    # The unknowns start at 1, so that scipy's relative steps stand above the rounding errors.
    first = np.clip(np.ones(4), *bounds)
    best = least_squares(misfit, first, bounds=bounds, diff_step=3e-3, max_nfev=3).x
    return tuple((start + best - 1).tolist())
