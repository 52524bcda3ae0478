"""Whether an image is sharper than its PSF allows, as it is if the PSF has finer pixels.

The spectrum of the image about its brightest peak is the sky's times the PSF's. That of the sky
falls with frequency, or for a point stays level. If the image's spectrum over the PSF's rises where
the PSF passes almost nothing, then the true PSF is narrower.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.data.noise.sky import without_markers
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.noise import NOISE

_HALF_SIDE = 16  # pixels from a peak, within which the image is compared
_RADIUS = np.hypot(*np.mgrid[-_HALF_SIDE : _HALF_SIDE + 1, -_HALF_SIDE : _HALF_SIDE + 1])
_TAPER = np.cos(np.pi / 2 * np.minimum(_RADIUS / (_HALF_SIDE + 1), 1)) ** 2
_RING_WIDTH = 1.5  # of a ring of spatial frequencies, in steps of the transform
_STEPS = np.fft.fftfreq(len(_TAPER), 1 / len(_TAPER))
_RINGS = np.rint(np.hypot(_STEPS, _STEPS[:, None]) / _RING_WIDTH).astype(int)  # of each frequency
_CORE_RADIUS = 3.0  # pixels from the peak, within which the finest waves must be strongest
_WEAK_RESPONSE = 0.05  # the share of a wave's amplitude below which the PSF passes almost nothing
_RESPONSE_ERROR = 0.002  # the share of a wave's amplitude to which the PSF is known
_NOISE_ERROR = 1.5  # the factor by which the noise's power may be wrong
_SIGNIFICANCE = 4.0  # σ, by which a ring's power must exceed the noise's
# Near Nyquist's frequency, drizzling adds waves that no PSF describes. Below and above that many
# cycles a pixel, it is allowed these shares of the amplitude at half of the frequency.
_ALIASED, _RIPPLES = 0.38, (0.02, 0.06)


class Sharpness(NamedTuple):
    """What an image says of its PSF."""

    is_doubtful: bool  # the image is sharper than the PSF allows
    is_certain: bool  # it is sharper by more than any other cause explains


def sharpness(observation: Observation) -> Sharpness:
    """Judge the PSF by the brightest peak in the middle of the image."""
    passed, _ = _rings(_power(_about(observation.psf) * _TAPER))
    passed /= passed[0]
    if passed.min() > _WEAK_RESPONSE**2:
        return Sharpness(False, False)
    has_data = without_markers(
        observation.image, observation.noise, observation.mask | (observation.image != 0)
    )
    peak = _peak(observation.image, has_data)
    if not _about(has_data, peak)[_RADIUS <= _HALF_SIDE / 2].all():  # the edge of a hole is sharp
        return Sharpness(False, False)
    excess = _excess(observation, has_data, peak, passed)
    return Sharpness(
        bool(excess.max() > NOISE.doubtful_sharpness),
        bool(any(excess > _by_frequency(NOISE.certain_sharpness))),
    )


def _excess(
    observation: Observation, has_data: Array, peak: tuple[int, int], passed: Array
) -> Array:
    """Return by frequency how far the image's waves exceed a star's with the same coarser waves.

    The factor is at most about 1 for the right PSF, and 0 where the noise hides the waves.
    """
    image, noise, known = (
        _about(a, peak) for a in (observation.image, observation.noise, has_data)
    )
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    image, noise = image[tuple(nearest)], noise[tuple(nearest)]
    image = (image - np.median(image[_RADIUS > _HALF_SIDE])) * _TAPER
    power, modes = _rings(_power(image))
    finest = np.abs(
        np.fft.ifft2(np.fft.fft2(image) * (np.argmax(passed < _WEAK_RESPONSE**2) <= _RINGS))
    )
    if _RADIUS.flat[finest.argmax()] > _CORE_RADIUS:  # they may be those of a cosmic ray
        return np.zeros(power.size)
    kernel = np.ones((1, 1)) if observation.correlation is None else observation.correlation
    shared, _ = _rings(np.fft.fft2(np.fft.ifftshift(_about(kernel))).real)
    floor = shared.clip(NOISE.min_noise_power) * np.sum((noise * _TAPER) ** 2)
    chance = floor * (_NOISE_ERROR + _SIGNIFICANCE * np.sqrt(4 / modes))
    rings = np.arange(power.size)
    at_half = np.exp(np.interp(rings / 2, rings, np.log(power + floor)))
    least = np.maximum(power - chance - _by_frequency(_RIPPLES) ** 2 * at_half, 0)
    least, most = np.array([least, power + floor]) / (passed + _RESPONSE_ERROR**2)
    # Two neighbouring rings are taken together, as a ring of light has dips in its spectrum.
    level = np.minimum.accumulate(np.maximum(most, np.roll(most, 1)))
    return np.sqrt(least / level) * (passed < _WEAK_RESPONSE**2)


def _by_frequency(values: tuple[float, float]) -> Array:
    """Return the first value for each ring below the aliased frequencies, and else the second."""
    frequency = np.arange(round(_HALF_SIDE / _RING_WIDTH) + 1) * _RING_WIDTH / len(_TAPER)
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
    side = 2 * _HALF_SIDE + 1
    return np.pad(picture, _HALF_SIDE)[row : row + side, column : column + side]


def _power(square: Array) -> Array:
    return np.abs(np.fft.fft2(square)) ** 2


def _rings(spectrum: Array) -> tuple[Array, Array]:
    """The mean in each ring of spatial frequencies up to Nyquist's, and its number of modes."""
    ring = _RINGS.ravel()
    modes = np.bincount(ring)
    kept = slice(round(_HALF_SIDE / _RING_WIDTH) + 1)
    return (np.bincount(ring, spectrum.ravel()) / modes)[kept], modes[kept]
