"""Critical curves, on which the determinant of the lens mapping's Jacobian is zero."""

from collections.abc import Callable

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

_SAMPLES_PER_SIDE = 400  # of the lattice on which the curves are traced


def zero_contours(determinant: Callable[[Array, Array], Array], grid: PixelGrid) -> list[Array]:
    """The curves within `grid` on which a function of x and y is zero.

    Each is an (n, 2) array of x and y in arcseconds. Curves that are too small to be resolved, such
    as those around a singular centre, are left out.
    """
    from contourpy import contour_generator  # which a sampler's ranks never need

    rows, columns = grid.shape
    x, y = grid.to_sky(
        *np.meshgrid(
            np.linspace(-0.5, columns - 0.5, _SAMPLES_PER_SIDE),
            np.linspace(-0.5, rows - 0.5, _SAMPLES_PER_SIDE),
        )
    )
    lines = map(np.asarray, contour_generator(x, y, determinant(x, y)).lines(0.0))
    cell = grid.pixel_scale * max(grid.shape) / _SAMPLES_PER_SIDE
    return [line for line in lines if np.ptp(line, axis=0).max() > 4 * cell]
