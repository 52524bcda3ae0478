"""How far two images of one lens are apart, by cross-correlation.

They are resampled for this alone. It only gives the fit a start, and the fit moves the rays.
"""

import math

import numpy as np
from scipy import ndimage

from slit_hpc.inversion.exposure import Exposures
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import DATA_GROUP, OFFSET_KEYS
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture

_MOST_PIXELS = 256  # along a side of the common grid
_BACKGROUND = 6  # of the smoothing's width, beyond which light counts as background
_SIGNIFICANT = 6.0  # σ of the correlation, which noise alone does not reach
_REACH = 4  # σ of an offset's prior


def aligned(space: ParameterSpace, exposures: Exposures) -> Array:
    """The job's θ, with each free offset where that image best matches the first."""
    theta, first = space.start.copy(), exposures[0]
    if not space.select([DATA_GROUP]).any():
        return theta
    for exposure in exposures[1:]:
        names = (f"{exposure.name}.{key}" for key in OFFSET_KEYS)
        free = {axis: space.names.index(n) for axis, n in enumerate(names) if n in space.names}
        if free:
            shifts = (space.values(theta, e.name).shift for e in (first, exposure))
            reach = _REACH * space.prior_sd[list(free.values())].max()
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
    """What to add to the other's offset, up to `reach` arcseconds. None if they share no light."""
    own = first.grid.shifted(first_shift)
    x, y = (c[first.mask] for c in own.coordinates())
    side = float(max(np.ptp(x), np.ptp(y))) + 2 * reach
    pixel = max(min(own.pixel_scale, other.grid.pixel_scale), side / _MOST_PIXELS)
    count, middle = math.ceil(side / pixel) | 1, ((x.min() + x.max()) / 2, (y.min() + y.max()) / 2)
    grid = PixelGrid.square((count, count), pixel, middle)
    width = max(psf_width(first), psf_width(other)) / 2
    spectra = [
        np.fft.rfft2(_detail(seen, shift, width)(*grid.coordinates()))
        for seen, shift in ((first, first_shift), (other, other_shift))
    ]
    match = np.fft.fftshift(np.fft.irfft2(spectra[0] * spectra[1].conj(), grid.shape))
    lags = (np.arange(count) - count // 2) * pixel
    allowed = np.hypot(*np.meshgrid(lags, lags)) <= reach
    row, column = np.unravel_index(np.argmax(np.where(allowed, match, -np.inf)), match.shape)
    if not match[row, column] > _SIGNIFICANT * np.median(np.abs(match)) / 0.6745:
        return None
    across, down = (
        line.take([i - 1, i, i + 1], mode="wrap")
        for line, i in ((match[row], column), (match[:, column], row))
    )
    return float(lags[column] + pixel * _vertex(across)), float(lags[row] + pixel * _vertex(down))


def _detail(seen: Observation, shift: tuple[float, float], width: float) -> Picture:
    """Its structure on about that scale, compressed so that no one bright spot decides."""

    def mean(arcseconds: float) -> Array:
        sums = [seen.image * seen.mask, 1.0 * seen.mask]
        light, share = (
            ndimage.gaussian_filter(s, arcseconds / seen.grid.pixel_scale) for s in sums
        )
        return light / np.maximum(share, 1e-6)

    detail = (mean(width) - mean(_BACKGROUND * width)) / np.median(seen.noise[seen.mask])
    return Picture(np.arcsinh(detail) * seen.mask, seen.grid.shifted(shift))


def _vertex(three: Array) -> float:
    """Of the parabola through three values, in steps from the middle one."""
    bend = three[0] - 2 * three[1] + three[2]
    return float(np.clip((three[0] - three[2]) / (2 * bend), -0.5, 0.5)) if bend < 0 else 0.0
