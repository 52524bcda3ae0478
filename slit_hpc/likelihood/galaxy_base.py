"""The smooth base under a pixelated lens galaxy.

Where the source is imaged only once, two free-form images can trade any amount of broad light.
Concentric Gaussians carry the galaxy's bulk, so its block holds only what departs from them.
"""

import math
from functools import lru_cache, reduce

import numpy as np

from slit_hpc.inversion.amplitudes import non_negative_amplitudes
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.operators.starlet import smooth

_GAUSSIANS = 12
_MOST_PIXELS = 20_000  # in the fit of the shape
_PEAK_LEVELS = 2, 4  # of starlet smoothing
_SAME_PEAK = 3  # pixels
_FLATTEST = 0.65  # of each component of the ellipticity
_OUTLIER = 2.0  # in units of the noise: light this far above the galaxy is probably an arc's


@lru_cache(maxsize=1)
def base_images(exposure: Exposure, shape: tuple[float, ...]) -> Array:
    """Images of concentric Gaussians of one shape."""
    pixels = np.indices(exposure.shape).reshape(2, -1)
    basis = _gaussians(pixels, np.array(shape), _widths(exposure))
    return exposure.psf.forward(basis.reshape(-1, *exposure.shape))


def _widths(exposure: Exposure) -> Array:
    return np.geomspace(0.5, 0.75 * min(exposure.shape), _GAUSSIANS)


def _gaussians(pixels: Array, shape: Array, widths: Array) -> Array:
    """`shape` is the centre's row and column, and two components of ellipticity."""
    (down, across), (a, b) = pixels - shape[:2, None], shape[2:]
    squared = (1 - a) * across**2 + (1 + a) * down**2 - 2 * b * across * down
    return np.exp(-np.minimum(squared / (2 * widths[:, None] ** 2), 60))


@lru_cache(maxsize=1)
def base_shape(exposure: Exposure) -> tuple[float, ...]:
    """The centre and the shape of the galaxy nearest the middle, with the arcs as outliers.

    The sharpest peak may be a lensed image, so the broadest is tried too.
    """
    sharp, broad = (_peak(exposure, levels) for levels in _PEAK_LEVELS)
    is_one = math.dist(sharp, broad) < _SAME_PEAK
    return min(_robust_fit(exposure, peak) for peak in ([sharp] if is_one else [sharp, broad]))[1]


def _robust_fit(exposure: Exposure, peak: tuple[np.intp, ...]) -> tuple[float, tuple[float, ...]]:
    """Its misfit, and the shape."""
    from scipy.optimize import least_squares, nnls

    widths = _widths(exposure)
    pixels = np.argwhere(exposure.mask)[:: exposure.mask.sum() // _MOST_PIXELS + 1].T
    image, noise = (v[tuple(pixels)] for v in (exposure.image, exposure.noise))
    trust = np.ones(image.size)

    def misfit(shape: Array) -> Array:
        design = (_gaussians(pixels, shape, widths) / noise).T
        amplitudes = nnls(design * trust[:, None], image / noise * trust, maxiter=1000)[0]
        return image / noise - design @ amplitudes

    shape = np.array([*peak, 0.0, 0.0])
    reach = np.array([*[min(exposure.shape) / 6] * 2, _FLATTEST, _FLATTEST])
    bounds = shape - reach, shape + reach
    for _ in range(4):
        shape = least_squares(lambda s: trust * misfit(s), shape, bounds=bounds, max_nfev=4).x
        trust[:] = 1 / (1 + (np.maximum(misfit(shape), 0) / _OUTLIER) ** 2)
    cost = float(np.log1p((misfit(shape) / _OUTLIER) ** 2).sum())
    return cost, tuple(shape.round(4).tolist())  # which hides each machine's rounding errors


def refitted_shape(
    exposure: Exposure, shape: tuple[float, ...], galaxy: Array
) -> tuple[float, ...]:
    """The shape under the PSF, from a picture of the galaxy without the arcs."""
    from scipy.optimize import least_squares

    fitted, start = exposure.mask, np.array(shape)
    noise, data = exposure.noise[fitted], (galaxy / exposure.noise)[fitted]

    def misfit(change: Array) -> Array:
        design = base_images(exposure, tuple(start + change - 1))[:, fitted] / noise
        return data - non_negative_amplitudes(design.astype(float), data) @ design

    reach = np.array([2, 2, np.inf, np.inf])  # pixels
    limit = np.array([np.inf, np.inf, _FLATTEST, _FLATTEST])
    bounds = 1 + np.maximum(-reach, -limit - start), 1 + np.minimum(reach, limit - start)
    # From 1, so that the relative steps of the differences stand above the rounding errors.
    first = np.clip(np.ones(4), *bounds)
    found = least_squares(misfit, first, bounds=bounds, diff_step=3e-3, max_nfev=3).x
    return tuple((start + found - 1).tolist())


def _peak(exposure: Exposure, levels: int) -> tuple[np.intp, ...]:
    row, column = np.indices(exposure.shape)
    blurred = reduce(smooth, range(levels), exposure.image * exposure.mask)
    middle = np.hypot(row - row.mean(), column - column.mean()) < min(exposure.shape) / 6
    return np.unravel_index(np.argmax(np.where(middle, blurred, -np.inf)), exposure.shape)
