"""Critical curves, on which the determinant of the lens mapping's Jacobian is zero."""

from collections.abc import Callable

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

_POINTS = 400  # along each side of the image


def zero_contours(determinant: Callable[[Array, Array], Array], grid: PixelGrid) -> list[Array]:
    """The curves within an image on which a function of x and y is zero, each an (n, 2) array."""
    from contourpy import contour_generator  # which a sampler's ranks never need

    rows, columns = grid.shape
    x, y = grid.to_sky(
        *np.meshgrid(
            np.linspace(-0.5, columns - 0.5, _POINTS), np.linspace(-0.5, rows - 0.5, _POINTS)
        )
    )
    lines = map(np.asarray, contour_generator(x, y, determinant(x, y)).lines(0.0))
    cell = grid.pixel_scale * max(grid.shape) / _POINTS
    return [line for line in lines if np.ptp(line, axis=0).max() > 4 * cell]  # the resolved ones
