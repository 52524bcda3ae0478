"""Surface brightness averaged into pixels, and how well one picture matches another."""

import math

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.picture import Brightness, Picture

_RAYS_AT_ONCE = 2**16  # the most rays in one batch, which bounds the memory
_SHARPEST = 100  # the number of pixels that get four times finer rays


def sdr(truth: Picture, estimate: Picture) -> float:
    """Measure how well a source was recovered, by the source distortion ratio.

    It is defined by Galan et al. (2021), Eq. 12. A higher ratio is better.

    Args:
        truth: The true source s, on whose grid the two are compared.
        estimate: The reconstruction ŝ, which is resampled bilinearly.

    Returns:
        10 log10(‖s‖ / ‖s - ŝ‖), in dB.
    """
    error = np.linalg.norm(truth.values - estimate(*truth.grid.coordinates()))
    return 10 * math.log10(np.linalg.norm(truth.values) / error) if error else math.inf


def pixel_means(brightness: Brightness, grid: PixelGrid, rays: int = 8) -> Array:
    """The mean brightness in each pixel, from rays × rays points, and more where it is sharpest."""
    image = _means(brightness, grid, np.arange(math.prod(grid.shape)), rays).reshape(grid.shape)
    sharpest = np.argsort(np.abs(ndimage.laplace(image)), axis=None)[-_SHARPEST:]
    image.flat[sharpest] = _means(brightness, grid, sharpest, 4 * rays)
    return image


def _means(brightness: Brightness, grid: PixelGrid, pixels: Array, rays: int) -> Array:
    down, across = (np.indices((rays, rays)).reshape(2, -1) + 0.5) / rays - 0.5
    means = []
    for batch in np.array_split(pixels, math.ceil(pixels.size * rays**2 / _RAYS_AT_ONCE)):
        row, column = np.divmod(batch[:, np.newaxis], grid.shape[1])
        x, y = grid.to_sky(column + across, row + down)
        means.append(brightness(x.ravel(), y.ravel()).reshape(x.shape).mean(axis=1))
    return np.concatenate(means)
