"""Whether an image is sharper than its PSF allows, as it is if the PSF has finer pixels.

The spectrum of the image about its brightest peak is the sky's times the PSF's. That of the sky
falls with frequency, or for a point stays level. If the image's spectrum over the PSF's rises where
the PSF passes almost nothing, then the true PSF is narrower.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.data.noise.correlation import FLOOR
from slit_hpc.data.noise.sky import without_markers
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation

_REACH = 16  # pixels from a peak
_RADIUS = np.hypot(*np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1])
_TAPER = np.cos(np.pi / 2 * np.minimum(_RADIUS / (_REACH + 1), 1)) ** 2
_RING = 1.5  # the width of a ring of spatial frequencies, in steps of the transform
_STEPS = np.fft.fftfreq(len(_TAPER), 1 / len(_TAPER))
_RINGS = np.rint(np.hypot(_STEPS, _STEPS[:, None]) / _RING).astype(int)  # of each frequency
_CORE = 3.0  # pixels from the peak, within which the finest waves must be strongest
_WEAK, _FLOOR = 0.05, 0.002  # shares of a wave's amplitude that the PSF passes, and is known to
_NOISE_ERROR, _SIGNIFICANCE = 1.5, 4.0  # the factor by which the noise's power may be wrong; σ
# Near Nyquist's frequency, drizzling adds waves that no PSF describes. Below and above that many
# cycles a pixel, it is allowed these shares of the amplitude at half of the frequency.
_ALIASED, _RIPPLES = 0.38, (0.02, 0.06)
_DOUBTFUL, _CERTAIN = 1.3, (1.6, 2.8)  # excesses of amplitude; the latter below and above the same


class Sharpness(NamedTuple):
    """What an image says of its PSF."""

    is_doubtful: bool  # the image is sharper than the PSF allows
    is_certain: bool  # and by more than any other cause explains


def sharpness(seen: Observation) -> Sharpness:
    """Judge the PSF by the brightest peak in the middle of the image."""
    passed, _ = _rings(_power(_about(seen.psf) * _TAPER))
    passed /= passed[0]
    if passed.min() > _WEAK**2:
        return Sharpness(False, False)
    has_data = without_markers(seen.image, seen.noise, seen.mask | (seen.image != 0))
    peak = _peak(seen.image, has_data)
    if not _about(has_data, peak)[_RADIUS <= _REACH / 2].all():  # the edge of a hole is sharp
        return Sharpness(False, False)
    excess = _excess(seen, has_data, peak, passed)
    return Sharpness(bool(excess.max() > _DOUBTFUL), bool(any(excess > _by_frequency(_CERTAIN))))


def _excess(seen: Observation, has_data: Array, peak: tuple[int, int], passed: Array) -> Array:
    """By frequency, the factor by which waves exceed those of a star with the same coarser waves.

    It is at most about 1 for the right PSF, and 0 where the noise hides them.
    """
    image, noise, known = (_about(a, peak) for a in (seen.image, seen.noise, has_data))
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    image, noise = image[tuple(nearest)], noise[tuple(nearest)]
    image = (image - np.median(image[_RADIUS > _REACH])) * _TAPER
    power, modes = _rings(_power(image))
    finest = np.abs(np.fft.ifft2(np.fft.fft2(image) * (np.argmax(passed < _WEAK**2) <= _RINGS)))
    if _RADIUS.flat[finest.argmax()] > _CORE:  # they may be those of a cosmic ray
        return np.zeros(power.size)
    kernel = np.ones((1, 1)) if seen.correlation is None else seen.correlation
    shared, _ = _rings(np.fft.fft2(np.fft.ifftshift(_about(kernel))).real)
    floor = shared.clip(FLOOR) * np.sum((noise * _TAPER) ** 2)
    chance = floor * (_NOISE_ERROR + _SIGNIFICANCE * np.sqrt(4 / modes))
    rings = np.arange(power.size)
    at_half = np.exp(np.interp(rings / 2, rings, np.log(power + floor)))
    least = np.maximum(power - chance - _by_frequency(_RIPPLES) ** 2 * at_half, 0)
    least, most = np.array([least, power + floor]) / (passed + _FLOOR**2)
    # Two neighbouring rings are taken together, as a ring of light has dips in its spectrum.
    level = np.minimum.accumulate(np.maximum(most, np.roll(most, 1)))
    return np.sqrt(least / level) * (passed < _WEAK**2)


def _by_frequency(values: tuple[float, float]) -> Array:
    """One value for the rings below the aliased frequencies, and another for those above."""
    frequency = np.arange(round(_REACH / _RING) + 1) * _RING / len(_TAPER)
    return np.where(frequency < _ALIASED, *values)


def _peak(image: Array, has_data: Array) -> tuple[int, int]:
    """The row and column of the brightest light in the image's middle half, cosmic rays aside."""
    middle = tuple(slice(n // 4, n - n // 4) for n in image.shape)
    level = ndimage.median_filter(np.where(has_data, image, image.min())[middle], 3)
    row, column = np.unravel_index(level.argmax(), level.shape)
    return int(row) + middle[0].start, int(column) + middle[1].start


def _about(picture: Array, centre: tuple[int, int] | None = None) -> Array:
    """The square about a pixel, or about the middle, padded with zeros."""
    row, column = centre or (picture.shape[0] // 2, picture.shape[1] // 2)
    side = 2 * _REACH + 1
    return np.pad(picture, _REACH)[row : row + side, column : column + side]


def _power(square: Array) -> Array:
    return np.abs(np.fft.fft2(square)) ** 2


def _rings(spectrum: Array) -> tuple[Array, Array]:
    """The mean in each ring of spatial frequencies up to Nyquist's, and its number of modes."""
    ring = _RINGS.ravel()
    modes = np.bincount(ring)
    kept = slice(round(_REACH / _RING) + 1)
    return (np.bincount(ring, spectrum.ravel()) / modes)[kept], modes[kept]
