"""Notices a PSF that was given as the image, with the image given as its PSF."""

import numpy as np

from slit_hpc.data.files import DataFiles
from slit_hpc.data.psf.kernel import core_position, count_stars
from slit_hpc.data.spelling import spelt
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array

# The least share of a star's light that is in pixels above half of its peak. It is 0.5 for a
# Gaussian, and a few per cent for a galaxy.
_CORE_SHARE = 0.12
_OFF_CENTRE = 1.5  # the pixels by which a star's core may miss the middle of its picture
_UNIT_SUM = 0.01  # the most by which the sum of a normalised PSF differs from 1
_CLEANER = 3.0  # the factor by which a swapped image's peak stands further above its noise


def check_not_swapped(files: DataFiles) -> None:
    """Refuse an image that shows one star, if its PSF shows something else.

    The image must also be far less noisy than the PSF, or be the only one of them to sum to 1.
    Their sizes prove nothing, as a supersampled PSF often has more pixels than a cut-out.
    """
    try:
        if not _is_star(image := _finite(files.aligned("image"))):
            return
        psf = _finite(files.whole("psf"))
    except InputError:  # the reader reports a missing or unreadable file in its turn
        return
    if _is_star(psf) or not psf.max() > 0:
        return
    is_normalised = abs(image.sum() - 1) < _UNIT_SUM < abs(psf.sum() - 1)
    if is_normalised or _roughness(psf) > _CLEANER * _roughness(image):
        raise InputError(
            f"{spelt('image')} looks like a PSF, and {spelt('psf')} does not. Are they swapped? "
            "Give the image first, and then the PSF"
        )


def _finite(pixels: Array) -> Array:
    return np.where(np.isfinite(pixels), pixels, 0.0)


def _is_star(pixels: Array) -> bool:
    """Whether a picture has a single peak, in its middle, whose core holds much of the light."""
    core = pixels[pixels > pixels.max() / 2]
    if not core.sum() > _CORE_SHARE * np.abs(pixels).sum():
        return False
    offset = np.subtract(core_position(pixels), (np.array(pixels.shape) - 1) / 2)
    return bool(np.abs(offset).max() <= _OFF_CENTRE) and count_stars(pixels) == 1


def _roughness(pixels: Array) -> float:
    """Return the median step from one pixel to the next, as a share of the peak."""
    return float(np.median(np.abs(np.diff(pixels.ravel(), append=0))) / pixels.max())
