"""What a pipeline's weight map means, judged by the image that it belongs to."""

import numpy as np
from scipy import ndimage

from slit_hpc.data.noise.sky import measure_sky
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.noise import NOISE

_BRIGHT_QUANTILE = 0.995  # of the image, above which photons show in a variance that holds them
_LEAST_SHARE = 0.01  # of the sky's variance is left to the weights, if its photons explain it all


def weight_scale(
    image: Array, variance: Array, electrons: Array | None, shared: bool
) -> float | None:
    """Return the factor that makes weights match the sky, or None if they do or no sky shows.

    Resampling spreads each pixel's noise over its neighbours. Unless the job allows for noise that
    is `shared` so, weights that were right before the resampling are best left as they are.
    """
    valid = np.isfinite(image) & np.isfinite(variance)
    if not valid.any():
        return None
    image, variance = np.where(valid, image, 0), np.where(valid, variance, 1)
    try:
        sky = measure_sky(image, np.sqrt(variance), valid)
    except InputError:
        return None
    photons = 0.0
    if electrons is not None:
        level = ndimage.uniform_filter(image, 5).clip(0) / electrons / variance
        photons = float(np.nanmedian(level[sky.used]))
    assumed = np.sqrt(1 + photons)
    if abs(sky.rms / assumed - 1) < sky.margin or (not shared and sky.is_spread(assumed)):
        return None
    return float(f"{1 / max(sky.rms**2 - photons, _LEAST_SHARE * sky.rms**2):.3g}")


def holds_photons(image: Array, variance: Array) -> bool:
    """Whether the variance rises where the image is bright."""
    valid = np.isfinite(image) & np.isfinite(variance)
    if not valid.any():
        return False
    image, variance = image[valid], variance[valid]
    bright = image >= np.quantile(image, _BRIGHT_QUANTILE)
    return bool(np.median(variance[bright]) > NOISE.photon_rise * np.median(variance))
