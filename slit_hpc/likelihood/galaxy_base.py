"""The smooth base under a pixelated lens galaxy, and a first estimate of its shape.

Where the source is imaged only once, two free-form images can trade any amount of broad light. So
concentric Gaussians carry the galaxy's bulk, and its pixels hold only what departs from them.

A shape is four numbers: the centre's row and column in pixels, and two components of ellipticity.
The forward model needs one before any source is known, and gets it from `base_shape`.
`fit.light.base_shape` improves it afterwards.
"""

import math
from functools import lru_cache, reduce

import numpy as np

from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.operators.starlet import smooth

_GAUSSIANS = 12  # in the base
_MOST_PIXELS = 20_000  # that the first fit of the shape uses
_PEAK_LEVELS = 2, 4  # the levels of starlet smoothing that find a sharp peak and a broad one
_SAME_PEAK = 3  # pixels within which those two peaks are one
MOST_ELLIPTICITY = 0.65  # the bound on each of its two components
_ARC_THRESHOLD = 2.0  # σ of the noise: light this far above the galaxy is probably an arc's


@lru_cache(maxsize=1)
def base_images(exposure: Exposure, shape: tuple[float, ...]) -> Array:
    """A stack with the blurred image of each of the base's concentric Gaussians."""
    pixels = np.indices(exposure.shape).reshape(2, -1)
    basis = _gaussians(pixels, np.array(shape), _widths(exposure))
    return exposure.psf.forward(basis.reshape(-1, *exposure.shape))


def _widths(exposure: Exposure) -> Array:
    return np.geomspace(0.5, 0.75 * min(exposure.shape), _GAUSSIANS)


def _gaussians(pixels: Array, shape: Array, widths: Array) -> Array:
    """A row for each of the `widths`, with that Gaussian's values at `pixels`, before the PSF."""
    (down, across), (a, b) = pixels - shape[:2, None], shape[2:]
    squared = (1 - a) * across**2 + (1 + a) * down**2 - 2 * b * across * down
    return np.exp(-np.minimum(squared / (2 * widths[:, None] ** 2), 60))


@lru_cache(maxsize=1)
def base_shape(exposure: Exposure) -> tuple[float, ...]:
    """The shape of the galaxy nearest the image's middle, fitted with the arcs as outliers.

    The sharpest peak may be a lensed image, so the broadest is tried too.
    """
    sharp, broad = (_peak(exposure, levels) for levels in _PEAK_LEVELS)
    is_one = math.dist(sharp, broad) < _SAME_PEAK
    return min(_robust_fit(exposure, peak) for peak in ([sharp] if is_one else [sharp, broad]))[1]


def _robust_fit(exposure: Exposure, peak: tuple[np.intp, ...]) -> tuple[float, tuple[float, ...]]:
    """The misfit and the shape of a fit from `peak`, which weights down any light above it."""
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
    reach = np.array([*[min(exposure.shape) / 6] * 2, MOST_ELLIPTICITY, MOST_ELLIPTICITY])
    bounds = shape - reach, shape + reach
    for _ in range(4):
        shape = least_squares(lambda s: trust * misfit(s), shape, bounds=bounds, max_nfev=4).x
        trust[:] = 1 / (1 + (np.maximum(misfit(shape), 0) / _ARC_THRESHOLD) ** 2)
    cost = float(np.log1p((misfit(shape) / _ARC_THRESHOLD) ** 2).sum())
    return cost, tuple(shape.round(4).tolist())  # rounded, so that all machines agree


def _peak(exposure: Exposure, levels: int) -> tuple[np.intp, ...]:
    """The row and column of the brightest pixel near the middle, after starlet smoothing."""
    row, column = np.indices(exposure.shape)
    blurred = reduce(smooth, range(levels), exposure.image * exposure.mask)
    middle = np.hypot(row - row.mean(), column - column.mean()) < min(exposure.shape) / 6
    return np.unravel_index(np.argmax(np.where(middle, blurred, -np.inf)), exposure.shape)
