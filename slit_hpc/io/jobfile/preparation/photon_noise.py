"""The exposure time that an image itself implies: its noise grows where it is bright."""

import numpy as np
from scipy import ndimage, optimize, special

from slit_hpc.io.jobfile.preparation.sky import SkyNoise
from slit_hpc.model.arrays import Array

# Only the highest spatial frequencies pass this, and the PSF leaves little but noise there.
_FINEST = np.outer([1, -4, 6, -4, 1], [1, -4, 6, -4, 1])
_MAX_PIXELS = 250_000
_DEGREES = 6  # of a Student distribution, whose tails forgive sharp stars
_SIGNIFICANT = 25.0  # in log-likelihood, of pixels that are far from independent


def sky_and_exposure(image: Array, valid: Array, sky: SkyNoise) -> tuple[float, float | None]:
    """(b, t) of variance = b² + image / t, given the sky in the image's units.

    t is None unless the image has enough contrast to show it.
    """
    level = ndimage.uniform_filter(image, 3)
    sky_level = float(np.mean(level[sky.used]))
    inner = ndimage.minimum_filter(valid, 5, mode="constant")
    step = 1 + int(inner.sum()) // _MAX_PIXELS
    power = ndimage.convolve(image, _FINEST)[inner][::step] ** 2 / sky.rms**2
    excess = np.maximum(ndimage.gaussian_filter(image, 1) - sky_level, 0)[inner][::step] / sky.rms

    def cost(log_variance: float, slope: float) -> float:
        variance = np.exp(log_variance) * (1 + slope * excess)
        tails = special.xlog1py(_DEGREES + 1, power / (_DEGREES * variance))
        return float(np.sum(np.log(variance) + tails) / 2)

    start = np.log(np.median(power) + 1e-30)
    flat = optimize.minimize_scalar(cost, (start, start + 1), args=(0.0,))
    best = optimize.minimize(
        lambda p: cost(p[0], np.exp(p[1])), [flat.x, -3.0], method="Nelder-Mead"
    )
    if flat.fun - best.fun < _SIGNIFICANT:
        return sky.rms, None
    per_count = np.exp(best.x[1]) * sky.rms
    # In an image that keeps its sky, the sky's own photons must not be counted twice.
    per_count = min(per_count, 0.99 * sky.rms**2 / max(sky_level, 1e-30 * sky.rms))
    return float(np.sqrt(sky.rms**2 - per_count * max(sky_level, 0))), float(1 / per_count)
