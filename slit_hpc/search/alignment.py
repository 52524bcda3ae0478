"""Measuring the offset between two bands of one lens, by cross-correlation.

The images are resampled for this alone. It only gives the fit a start, and the fit applies an
offset by moving its rays.
"""

import math

import numpy as np
from scipy import ndimage

from slit_hpc.inversion.exposure import Exposures
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import DATA_GROUP, OFFSET_KEYS
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture

_MOST_PIXELS = 256  # along a side of the common grid
_BACKGROUND_SCALE = 6  # times the smoothing's width: broader light counts as background
_DETECTION = 6.0  # σ of the correlation, which noise alone does not reach
_OFFSET_RANGE = 4  # sd of an offset's prior, within which it is sought


def aligned(space: ParameterSpace, exposures: Exposures) -> Array:
    """The job's starting θ, with each free offset set where that band best matches the first."""
    theta, first = space.start.copy(), exposures[0]
    if not space.select([DATA_GROUP]).any():
        return theta
    for exposure in exposures[1:]:
        names = (f"{exposure.name}.{key}" for key in OFFSET_KEYS)
        free = {axis: space.names.index(n) for axis, n in enumerate(names) if n in space.names}
        if free:
            shifts = (space.values(theta, e.name).shift for e in (first, exposure))
            reach = _OFFSET_RANGE * space.prior_sd[list(free.values())].max()
            step = best_shift(first.observation, exposure.observation, reach, *shifts)
            for axis, index in free.items():
                theta[index] += step[axis] if step else 0
    return np.clip(theta, space.lower, space.upper)


def best_shift(
    first: Observation,
    other: Observation,
    reach: float,
    first_shift: tuple[float, float] = (0.0, 0.0),
    other_shift: tuple[float, float] = (0.0, 0.0),
) -> tuple[float, float] | None:
    """The x and y to add to the offset of `other`, so that its light lies on that of `first`.

    The shift is at most `reach` arcseconds long. It is None if the two share no significant light.
    """
    first_grid = first.grid.shifted(first_shift)
    x, y = (c[first.mask] for c in first_grid.coordinates())
    side = float(max(np.ptp(x), np.ptp(y))) + 2 * reach
    pixel = max(min(first_grid.pixel_scale, other.grid.pixel_scale), side / _MOST_PIXELS)
    count, middle = math.ceil(side / pixel) | 1, ((x.min() + x.max()) / 2, (y.min() + y.max()) / 2)
    grid = PixelGrid.square((count, count), pixel, middle)
    width = max(psf_width(first), psf_width(other)) / 2
    spectra = [
        np.fft.rfft2(_detail(observation, shift, width)(*grid.coordinates()))
        for observation, shift in ((first, first_shift), (other, other_shift))
    ]
    match = np.fft.fftshift(np.fft.irfft2(spectra[0] * spectra[1].conj(), grid.shape))
    lags = (np.arange(count) - count // 2) * pixel
    allowed = np.hypot(*np.meshgrid(lags, lags)) <= reach
    row, column = np.unravel_index(np.argmax(np.where(allowed, match, -np.inf)), match.shape)
    if not match[row, column] > _DETECTION * np.median(np.abs(match)) / 0.6745:
        return None
    across, down = (
        line.take([i - 1, i, i + 1], mode="wrap")
        for line, i in ((match[row], column), (match[:, column], row))
    )
    return float(lags[column] + pixel * _vertex(across)), float(lags[row] + pixel * _vertex(down))


def _detail(observation: Observation, shift: tuple[float, float], width: float) -> Picture:
    """An image's structure on a scale of `width` arcseconds, compressed so that no spot decides."""

    def mean(arcseconds: float) -> Array:
        sums = [observation.image * observation.mask, 1.0 * observation.mask]
        light, share = (
            ndimage.gaussian_filter(s, arcseconds / observation.grid.pixel_scale) for s in sums
        )
        return light / np.maximum(share, 1e-6)

    detail = (mean(width) - mean(_BACKGROUND_SCALE * width)) / np.median(
        observation.noise[observation.mask]
    )
    return Picture(np.arcsinh(detail) * observation.mask, observation.grid.shifted(shift))


def _vertex(three: Array) -> float:
    """The peak of the parabola through three values, in steps from the middle one."""
    bend = three[0] - 2 * three[1] + three[2]
    return float(np.clip((three[0] - three[2]) / (2 * bend), -0.5, 0.5)) if bend < 0 else 0.0
