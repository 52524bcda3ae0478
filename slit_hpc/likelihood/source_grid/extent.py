"""The smallest source grid that holds what the fitted pixels see.

Its pixels are r_pix times smaller than the image's (Galan et al. 2021, Eq. 3, which prints the
ratio upside down).
"""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

_FAINTEST = 0.1  # magnification below which a pixel counts as demagnified
_MARGIN = 1.5  # image pixels on each side
_FEWEST = 16  # pixels along a side
_BLOCK = 7  # pixels, by which a dither may widen the grid
_STRIDES = np.array([0.7548776662, 0.5698402910])  # whose multiples fill a square evenly


def demagnified(image_grid: PixelGrid, beta: tuple[Array, Array]) -> Array:
    """The pixels beside a steep lens's centre, each of which sees much of the source plane."""
    (xr, xc), (yr, yc) = (np.gradient(b) for b in beta)
    return ~(np.abs(xc * yr - xr * yc) < image_grid.pixel_scale**2 / _FAINTEST)


def landed(image_grid: PixelGrid, mask: Array, beta: tuple[Array, Array]) -> Array:
    """Two rows: the x and y of `beta`, the landing points of the pixels' centres, that matter.

    Rays beside a steep lens's centre land arbitrarily far away and carry no light, so strongly
    demagnified pixels are left out, and the rest span not much more than the image.
    """
    seen = mask & ~demagnified(image_grid, beta)
    reach = 0.75 * image_grid.pixel_scale * max(image_grid.shape)
    for b in beta:
        seen &= np.abs(b - np.median(b[::4, ::4])) < reach
    return np.array([b[seen if seen.any() else mask] for b in beta])


def minimal_grid(
    points: Array, pixel: float, r_pix: float, size: float | None = None, dither: int = 0
) -> PixelGrid:
    """A grid around those points, or one `size` across, for an image with such a `pixel`.

    Each `dither` but 0 puts the pixels, and the blocks of the coarser scales, in other places.
    """
    x, y = points
    step = pixel / r_pix
    extra = dither * _STRIDES % 1 * step * (1 if size else _BLOCK)  # on the low sides
    sides = [
        size or np.ptp(b) + 2 * _MARGIN * pixel + e for b, e in zip((y, x), extra, strict=True)
    ]
    rows, columns = (max(int(np.ceil(side / step)), _FEWEST) for side in sides)
    centre = float(x.min() + x.max() - extra[1]) / 2, float(y.min() + y.max() - extra[0]) / 2
    return PixelGrid.square((rows, columns), step, centre)
