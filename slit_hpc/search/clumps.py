"""Clumps: compact, elliptical patches of light, each of three concentric Gaussians.

A few of them stand for the source in the search, and one stands for each small object of the field.
A clump is five numbers: its x and y in arcseconds, the logarithm of its σ, its e1 and its e2.
"""

import math
from collections.abc import Sequence

import numpy as np

from slit_hpc.kernels.compiled import kernel
from slit_hpc.kernels.elementary import exp
from slit_hpc.model.arrays import Array
from slit_hpc.profiles.ellipse import ellipse, gaussian_slopes, radius_squared

WIDTHS = np.array([0.4, 1.0, 1.8])  # of a clump's Gaussians, in units of its σ
CLUMP_SIZE = 5  # the numbers that describe a clump
SHAPE_PRECISION = np.array([0, 0, 0, 1, 1]) / 0.2**2  # of the prior on those numbers, about 0

_NARROWEST = 0.3  # pixels: one ray for each pixel would miss a narrower Gaussian
_MOST_ELLIPTICITY = 0.6  # the bound on e1 and on e2


def new_clump(position: Sequence[float] | Array, size: float) -> Array:
    """A round clump of σ `size` at a position, both in arcseconds."""
    return np.array([*position, math.log(size), 0.0, 0.0])


def clump_bounds(pixel: float, largest: float) -> Array:
    """The lower and the upper bounds of a clump whose σ is at most `largest` arcseconds."""
    sizes = math.log(_NARROWEST * pixel / 2), math.log(max(largest, pixel))
    return np.transpose([*[(-np.inf, np.inf)] * 2, sizes, *[(-_MOST_ELLIPTICITY, _MOST_ELLIPTICITY)] * 2])


def longest_steps(clump: Array, pixel: float) -> Array:
    """The furthest that one step of a fit may move each of a clump's numbers."""
    move = max(2 * pixel, math.exp(clump[2]))
    return np.array([move, move, 0.7, 0.25, 0.25])


class DrawnClump:
    """A clump at the points `x` and `y`, which stand for pixels of `pixel` arcseconds.

    `rows` holds the brightness of each of its Gaussians, which is 1 at the peak.
    """

    def __init__(self, clump: Array, x: Array, y: Array, pixel: float) -> None:
        x0, y0, log_size, e1, e2 = clump.tolist()
        self._at = x, y, ellipse(e1, e2, x0, y0)
        self._squared = radius_squared(*self._at, 0.0)
        self._widths = (math.exp(log_size) * WIDTHS) ** 2
        self._variances = self._widths + (_NARROWEST * pixel) ** 2
        self.rows = _gaussian_rows(self._squared, -0.5 / self._variances)

    def slopes(self, peaks: Array) -> Array:
        """The derivatives in the clump's five numbers, if its Gaussians have those `peaks`."""
        falls = peaks / self._variances
        of_shape = gaussian_slopes(*self._at, falls @ self.rows)
        of_size = (falls * self._widths / self._variances) @ self.rows * self._squared
        return np.concatenate([of_shape[:2], [of_size], of_shape[2:]])


@kernel
def _gaussian_rows(squared: Array, factors: Array) -> Array:
    """Gaussians exp(factor r²) at the `squared` radii, with a row for each of the `factors`."""
    rows = np.empty((factors.size, squared.size))
    for n in range(factors.size):
        for i in range(squared.size):
            rows[n, i] = exp(max(factors[n] * squared[i], -30.0))
    return rows
