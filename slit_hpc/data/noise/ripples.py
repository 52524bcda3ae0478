"""The ripples that drizzling leaves on steep light, measured on the image itself.

A drizzled pixel is a mean of the detector's pixels that fall on it, and their centroid misses its
own centre by some shift d. So it holds I + d · ∇I in place of the light I. The shift repeats with
the detector's grid, which makes it a sum of a few plane waves. These are fitted one at a time to
the image's finest detail. A star, an arc or a cosmic ray has fine detail too, but over a broad
range of frequencies, and most of it at the lowest. So only a wave that stands alone is a ripple.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from slit_hpc.data.noise.photons import filled, light_above_sky
from slit_hpc.data.noise.sky import without_filler
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.noise import NOISE

_BLUR = 1.0  # pixels, of the Gaussian that parts the fine detail from the light
_NEIGHBOURHOOD = 1.5  # pixels, of the Gaussian within which the detail's variance is taken
_RIM = 2  # pixels beside a gap or an edge, whose detail is spoilt by it
_RING_WIDTH = 0.03  # cycles per pixel, on either side of a wave's frequency
_LONGER_WAVES = np.linspace(0.5, 0.75, 11)  # their frequencies, as shares of a wave's own
_MOST_WAVES = 10
_ROUNDS = 5  # of matching the added noise to the ripples


class _Detail(NamedTuple):
    """An image, parted into its finest detail and the slope of the rest."""

    fine: Array
    gradient: Array  # (2, rows, columns), in the image's unit per pixel


def squared_slope(image: Array, valid: Array) -> Array:
    """Return the variance that a shift of one pixel rms along each axis adds to each pixel."""
    return ndimage.gaussian_filter(np.square(_detail(image, valid).gradient).sum(axis=0), _BLUR)


def measure_ripples(image: Array, noise: Array, valid: Array) -> Array:
    """Return the ripples in the image's unit. They are exactly 0 if the image shows none.

    `noise` only tells which pixels are marked as bad.
    """
    ripples = np.zeros(image.shape)
    usable = without_filler(image, noise, valid)
    usable = ndimage.minimum_filter(usable, 2 * _RIM + 1, mode="constant")
    if np.count_nonzero(usable) < NOISE.min_sky_pixels:
        return ripples
    fine, gradient = _detail(image, valid)
    y, x = np.indices(image.shape)
    for _ in range(_MOST_WAVES):
        # Each pixel is weighted by the detail around it, so that no sharp object has much say.
        variance = ndimage.gaussian_filter(fine**2, _NEIGHBOURHOOD)
        variance += np.median(variance[usable])
        if not variance.min() > 0:
            break
        weight = usable / np.sqrt(variance)
        frequency = _lone_wave(fine * weight, gradient * weight)
        if frequency is None:
            break
        phase = 2 * np.pi * (frequency[0] * y + frequency[1] * x)
        waves = np.concatenate([gradient * np.cos(phase), gradient * np.sin(phase)])
        shifts = np.linalg.lstsq((waves * weight)[:, usable].T, (fine * weight)[usable], 1e-3)[0]
        wave = np.tensordot(shifts, waves, 1)
        if _is_straight(gradient, wave * fine * weight**2):
            break
        fine = fine - wave
        ripples += wave / _transfer(np.hypot(*frequency))
    return np.where(valid, ripples, 0)


def equivalent_shift(
    ripples: Array, slope: Array, noise: Array, valid: Array, correlation: Array | None
) -> float:
    """Return the rms shift in pixels whose noise allows for the χ² that the ripples add.

    `slope` is the `squared_slope`. Correlated noise has little power at the ripples' frequencies,
    so they weigh more in χ² than their size suggests, and the result exceeds the true shift.
    """
    kernel = np.ones((1, 1)) if correlation is None else correlation
    shape, variance = np.maximum(noise.shape, kernel.shape), 0.0
    power = np.maximum(np.abs(fft.fft2(kernel, shape)), NOISE.least_power_under_ripples)
    for _ in range(_ROUNDS):
        total = noise**2 + variance * slope
        chi2 = np.mean(np.abs(fft.fft2(ripples / np.sqrt(total), shape)) ** 2 / power)
        variance = chi2 / np.sum((slope / total)[valid])
    return float(np.sqrt(variance))


def _detail(image: Array, valid: Array) -> _Detail:
    fine = image = filled(image, valid)
    for _ in range(2):
        fine = fine - ndimage.gaussian_filter(fine, _BLUR)
    light = light_above_sky(image - fine, np.ones(image.shape), valid)
    return _Detail(fine, np.array(np.gradient(light)))


def _transfer(frequency: Array) -> Array:
    """Return the share of a wave's amplitude that is in the fine detail, by cycles per pixel."""
    return np.expm1(-2 * (np.pi * _BLUR * frequency) ** 2) ** 2


def _is_straight(gradient: Array, gain: Array) -> bool:
    """Whether a wave gains its χ² only on slopes of one direction, as on an aliased line."""
    directions = gradient.reshape(2, -1) / (np.hypot(*gradient).ravel() + 1e-300)
    least, most = np.linalg.eigvalsh(directions * gain.ravel() @ directions.T)
    return bool(least < NOISE.ripple_breadth * most)


def _lone_wave(fine: Array, gradient: Array) -> Array | None:
    """Return the frequency of the shift that best explains the detail, or None if it is no ripple.

    Both arrays are in units of the detail's rms. The frequency is in cycles per row and column.
    """
    shape = np.array([fft.next_fast_len(2 * side, True) for side in fine.shape])
    norms = np.square(gradient).sum(axis=(1, 2), keepdims=True)
    if not norms.min() > 0:
        return None
    spectra = fft.rfft2((fine * gradient / np.sqrt(norms)).astype(np.float32), shape)
    gain = 2 * np.square(np.abs(spectra)).sum(axis=0)  # in χ², of the wave at each frequency
    down, across = fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])
    radius = np.hypot(down[:, None], across)
    best = np.argmax(gain * (radius >= NOISE.least_ripple_frequency))
    row, column = np.unravel_index(best, gain.shape)
    frequency, own = np.array([down[row], across[column]]), radius[row, column]
    # Beyond Nyquist's frequency a ring has only its corners left, so those all count as one ring.
    ring = np.abs(np.minimum(radius, 0.5) - min(own, 0.5)) < _RING_WIDTH
    longer = gain[tuple(np.rint(np.outer(frequency * shape, _LONGER_WAVES)).astype(int))]
    longer = longer * (_transfer(own) / _transfer(own * _LONGER_WAVES)) ** 2
    rivals = NOISE.ripple_contrast * np.median(gain[ring]), NOISE.ripple_gap * longer.max()
    return frequency if gain[row, column] > max(rivals) else None
