"""Clumps: compact, elliptical patches of light, each of three concentric Gaussians.

A few of them stand for the source in the search, and one stands for each small object of the field.
A clump is five numbers: its x and y in arcseconds, the logarithm of its σ, its e1 and its e2.

One ray is traced for each pixel. The pixel sees a small Gaussian patch of the source plane around
that ray, whose covariance adds to the clump's. So a source far smaller than a pixel is drawn well.
"""

import math
from collections.abc import Sequence

import numpy as np

from slit_hpc.kernels.compiled import inlined, kernel
from slit_hpc.kernels.elementary import exp
from slit_hpc.model.arrays import Array

WIDTHS = np.array([0.4, 1.0, 1.8])  # of a clump's Gaussians, in units of its σ
CLUMP_SIZE = 5  # the numbers that describe a clump
SHAPE_PRECISION = np.array([0, 0, 0, 1, 1]) / 0.2**2  # of the prior on those numbers, about 0

_PIXEL_SIGMA = 0.38  # of the Gaussian that stands for a pixel; a narrower one could miss a point
_SMALLEST = 0.05  # pixels: the least σ of a clump
_DIFFERENCE_STEP = 1e-6
_MOST_ELLIPTICITY = 0.6  # the bound on e1 and on e2


def new_clump(position: Sequence[float] | Array, size: float) -> Array:
    """A round clump of σ `size` at a position, both in arcseconds."""
    return np.array([*position, math.log(size), 0.0, 0.0])


def clump_bounds(pixel: float, largest: float) -> Array:
    """The lower and the upper bounds of a clump whose σ is at most `largest` arcseconds."""
    sizes = math.log(_SMALLEST * pixel), math.log(max(largest, pixel))
    return np.transpose(
        [*[(-np.inf, np.inf)] * 2, sizes, *[(-_MOST_ELLIPTICITY, _MOST_ELLIPTICITY)] * 2]
    )


def longest_steps(clump: Array, pixel: float) -> Array:
    """The furthest that one step of a fit may move each of a clump's numbers."""
    move = max(2 * pixel, math.exp(clump[2]))
    return np.array([move, move, 0.7, 0.25, 0.25])


def patches(x: Array, y: Array) -> Array:
    """The patch that each pixel sees, from the images `x` and `y` of where the pixels' rays land.

    The rows are its x and y, and then the xx, xy and yy of its covariance, for the flat pixels.
    """
    return _patches(x, y, _PIXEL_SIGMA**2)


class DrawnClump:
    """A clump on the pixels that see `patches`. `rows` holds the image of each of its Gaussians."""

    def __init__(self, clump: Array, patches: Array) -> None:
        self._clump, self._patches, self._covariance = clump, patches, _covariance(clump)
        self.rows = _gaussian_rows(patches, clump[0], clump[1], self._covariance, WIDTHS**2)

    def slopes(self, fluxes: Array) -> Array:
        """The derivatives in the clump's five numbers, if its Gaussians have those `fluxes`."""
        clump = self._clump
        at = self._patches, clump[0], clump[1], self._covariance, WIDTHS**2
        slopes = _gaussian_slopes(*at, self.rows, fluxes)
        moved = [_covariance(clump + step) for step in _DIFFERENCE_STEP * np.eye(CLUMP_SIZE)[2:]]
        slopes[2:] = (moved - self._covariance) / _DIFFERENCE_STEP @ slopes[2:]
        return slopes


def _covariance(clump: Array) -> Array:
    """The xx, xy and yy of the covariance of a clump's middle Gaussian, in square arcseconds."""
    log_size, e1, e2 = clump[2:].tolist()
    scale = math.exp(2 * log_size) / (1 - e1 * e1 - e2 * e2)
    return scale * np.array([(1 + e1) ** 2 + e2 * e2, 2 * e2, (1 - e1) ** 2 + e2 * e2])


@kernel
def _patches(x: Array, y: Array, variance: float) -> Array:
    rows, columns = x.shape
    result = np.empty((5, x.size))
    for row in range(rows):
        below, above = max(row - 1, 0), min(row + 1, rows - 1)
        for column in range(columns):
            left, right, i = (
                max(column - 1, 0),
                min(column + 1, columns - 1),
                row * columns + column,
            )
            up, across = 1 / (above - below), 1 / (right - left)
            a, b = (
                across * (x[row, right] - x[row, left]),
                up * (x[above, column] - x[below, column]),
            )
            c, d = (
                across * (y[row, right] - y[row, left]),
                up * (y[above, column] - y[below, column]),
            )
            result[0, i], result[1, i] = x[row, column], y[row, column]
            result[2, i] = variance * (a * a + b * b)
            result[3, i] = variance * (a * c + b * d)
            result[4, i] = variance * (c * c + d * d)
    return result


@inlined
def _precision(
    patches: Array, i: int, covariance: Array, scale: float
) -> tuple[float, float, float]:
    """The xx, xy and yy of the inverse of a patch's covariance plus `scale` times `covariance`."""
    xx, xy = patches[2, i] + scale * covariance[0], patches[3, i] + scale * covariance[1]
    yy = patches[4, i] + scale * covariance[2]
    inverse = 1 / (xx * yy - xy * xy)
    return yy * inverse, -xy * inverse, xx * inverse


@kernel
def _gaussian_rows(patches: Array, x: float, y: float, covariance: Array, scales: Array) -> Array:
    """Gaussians of one flux at (x, y), with a row for each of the `scales` on the covariance."""
    rows = np.empty((scales.size, patches.shape[1]))
    for n in range(scales.size):
        for i in range(patches.shape[1]):
            xx, xy, yy = _precision(patches, i, covariance, scales[n])
            dx, dy = patches[0, i] - x, patches[1, i] - y
            squared = xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy
            rows[n, i] = math.sqrt(xx * yy - xy * xy) * exp(max(-0.5 * squared, -30.0))
    return rows


@kernel
def _gaussian_slopes(
    patches: Array, x: float, y: float, covariance: Array, scales: Array, rows: Array, fluxes: Array
) -> Array:
    """The derivatives of `fluxes` times `rows` in x, y, and the three numbers of the covariance."""
    slopes = np.zeros((5, patches.shape[1]))
    for n in np.flatnonzero(fluxes):
        for i in range(patches.shape[1]):
            if rows[n, i] > 1e-9:
                xx, xy, yy = _precision(patches, i, covariance, scales[n])
                dx, dy, light = patches[0, i] - x, patches[1, i] - y, fluxes[n] * rows[n, i]
                u, v = xx * dx + xy * dy, xy * dx + yy * dy
                slopes[0, i] += light * u
                slopes[1, i] += light * v
                slopes[2, i] += light * scales[n] * (u * u - xx) / 2
                slopes[3, i] += light * scales[n] * (u * v - xy)
                slopes[4, i] += light * scales[n] * (v * v - yy) / 2
    return slopes
