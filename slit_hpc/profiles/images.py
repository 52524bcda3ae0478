"""The images of a point source: the solutions θ of the lens equation for one β."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point

Trace = Callable[[Array, Array], tuple[Array, Array]]  # from x and y to β's two components
Linearise = Callable[[Array, Array], tuple[Array, Array]]  # from x and y to β and its Jacobian

_SOLVED_MISS = 1e-10  # arcseconds by which a ray may miss the source; one more step follows
_SAME_IMAGE_DISTANCE = 1e-5  # arcseconds within which two solutions are one image
_LONGEST_STEP = 0.2  # arcseconds that one Newton step may move an image


class Images(NamedTuple):
    """The images of a point, in arcseconds. Magnifications are negative at saddle points."""

    x: Array
    y: Array
    magnification: Array

    def is_distinct(self) -> Array:
        """True for each image that was found and that repeats no earlier one."""
        z = self.x + 1j * self.y
        repeats = np.tril(np.abs(z[:, np.newaxis] - z) < _SAME_IMAGE_DISTANCE, -1).any(axis=1)
        return np.isfinite(z) & ~repeats


def newton_images(linearise: Linearise, source: Point, x: Array, y: Array, steps: int) -> Images:
    """Solve the lens equation by Newton's method from each (x, y), with NaN where that fails."""
    x, y = np.array(x, float), np.array(y, float)
    with np.errstate(all="ignore"):  # a start on a critical curve ends as NaN
        for _ in range(steps):
            (to_x, to_y), ((a, b), (c, d)) = linearise(x, y)
            miss_x, miss_y, mu = source[0] - to_x, source[1] - to_y, 1 / (a * d - b * c)
            dx, dy = mu * (d * miss_x - b * miss_y), mu * (a * miss_y - c * miss_x)
            damping = np.minimum(1, _LONGEST_STEP / np.hypot(dx, dy))
            x, y = x + damping * dx, y + damping * dy
            solved = np.hypot(miss_x, miss_y) < _SOLVED_MISS
            if solved.all():
                return Images(x, y, mu)
    return Images(*np.where(solved, [x, y, mu], np.nan))


def cells_with_images(
    trace: Trace, source: Point, centre: Point, extent: float, cells: int
) -> tuple[Array, Array]:
    """The middles of those cells of a square that may hold an image of the source.

    The square reaches `extent` arcseconds from `centre`, and has `cells` cells along each side.
    """
    axis = np.linspace(-extent, extent, cells + 1)
    to_x, to_y = trace(*np.meshgrid(centre[0] + axis, centre[1] + axis))
    rows, columns = np.nonzero(_straddles(to_x - source[0]) & _straddles(to_y - source[1]))
    middle = axis + extent / cells
    return centre[0] + middle[columns], centre[1] + middle[rows]


def _straddles(corners: Array) -> Array:
    """True for the cells in which a function may vanish, with a margin for its curvature."""
    four = np.array([corners[:-1, :-1], corners[:-1, 1:], corners[1:, :-1], corners[1:, 1:]])
    low, high = four.min(axis=0), four.max(axis=0)
    return np.abs(high + low) <= 2 * (high - low)
