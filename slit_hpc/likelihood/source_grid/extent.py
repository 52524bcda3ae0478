"""The smallest source grid that holds what the fitted pixels see.

Its pixels are r_pix times smaller than the image's (Galan et al. 2021, Eq. 3, which prints the
ratio upside down).
"""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.settings.fit import FIT

_MARGIN = 1.5  # image pixels that are added on each side of the grid
_FEWEST_PIXELS = 16  # along a side of the grid
_DITHER_PIXELS = 7  # the most source pixels by which a dither widens the grid
_DITHER_STRIDES = np.array([0.7548776662, 0.5698402910])  # whose multiples fill a square evenly


def demagnified(image_grid: PixelGrid, beta: tuple[Array, Array]) -> Array:
    """True for strongly demagnified pixels, each of which sees much of the source plane.

    They lie beside a steep lens's centre. `beta` holds the x and y at which each pixel's centre
    lands.
    """
    (xr, xc), (yr, yc) = (np.gradient(b) for b in beta)
    return ~(np.abs(xc * yr - xr * yc) < image_grid.pixel_scale**2 / FIT.least_magnification)


def landed(image_grid: PixelGrid, mask: Array, beta: tuple[Array, Array]) -> Array:
    """The landing points that the source grid must hold, as a row of x and a row of y.

    They are taken from `beta`, the landing points of all the pixels' centres, within `mask`.

    Rays beside a steep lens's centre land arbitrarily far away and carry no light, so strongly
    demagnified pixels are left out, and the rest span not much more than the image.
    """
    kept = mask & ~demagnified(image_grid, beta)
    reach = 0.75 * image_grid.pixel_scale * max(image_grid.shape)
    for b in beta:
        kept &= np.abs(b - np.median(b[::4, ::4])) < reach
    return np.array([b[kept if kept.any() else mask] for b in beta])


def minimal_grid(
    points: Array, pixel: float, r_pix: float, size: float | None = None, dither: int = 0
) -> PixelGrid:
    """The source grid around `points`, or one of `size` arcseconds across about their middle.

    `pixel` is the image's pixel scale, in arcseconds. Each `dither` but 0 puts the source's pixels,
    and the blocks of the coarser starlet scales, in other places.
    """
    x, y = points
    step = pixel / r_pix
    extra = (
        dither * _DITHER_STRIDES % 1 * step * (1 if size else _DITHER_PIXELS)
    )  # added below and left
    sides = [
        size or np.ptp(b) + 2 * _MARGIN * pixel + e for b, e in zip((y, x), extra, strict=True)
    ]
    rows, columns = (max(int(np.ceil(side / step)), _FEWEST_PIXELS) for side in sides)
    centre = float(x.min() + x.max() - extra[1]) / 2, float(y.min() + y.max() - extra[0]) / 2
    return PixelGrid.square((rows, columns), step, centre)
