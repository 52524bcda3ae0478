"""Critical curves, where the lens mapping's determinant is zero, and their caustics."""

from collections.abc import Sequence

import numpy as np
from contourpy import contour_generator

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.parameters import Setting
from slit_hpc.profiles.lens import jacobian, trace

_POINTS = 400  # along each side of the image


def critical_curves(mass: Sequence[Setting], grid: PixelGrid) -> tuple[list[Array], list[Array]]:
    """The critical curves within an image and their caustics, each an (n, 2) array of x and y."""
    rows, columns = grid.shape
    x, y = grid.to_sky(
        *np.meshgrid(
            np.linspace(-0.5, columns - 0.5, _POINTS), np.linspace(-0.5, rows - 0.5, _POINTS)
        )
    )
    (a, b), (c, d) = jacobian(mass, x, y)
    lines = map(np.asarray, contour_generator(x, y, a * d - b * c).lines(0.0))
    cell = grid.pixel_scale * max(grid.shape) / _POINTS
    curves = [line for line in lines if np.ptp(line, axis=0).max() > 4 * cell]  # resolved ones
    return curves, [np.column_stack(trace(mass, *curve.T)) for curve in curves]
