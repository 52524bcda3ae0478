"""Critical curves, on which the determinant of the lens mapping's Jacobian is zero."""

import math
from collections.abc import Callable

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid, Point

Field = Callable[[Array, Array], Array]  # a function of x and y in arcseconds

_SAMPLES_PER_SIDE = 400  # of the lattice on which the curves are traced
_SEARCH_RADII = np.geomspace(0.005, 300, 32)  # arcseconds, at which a curve's size is first sought
_SEARCH_DIRECTIONS = np.exp(2j * np.pi * (np.arange(8) + 0.3) / 8)
_GROWTH = 1.5  # the factor by which a lattice widens if the curve leaves it
_REFINEMENTS = 3  # steps that move a point onto the curve, each of which about squares its miss


def zero_contours(determinant: Field, grid: PixelGrid) -> list[Array]:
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


def enclosing_curve(eigenvalue: Field, centre: Point, samples: int) -> Array | None:
    """The outer rim of the region about `centre` in which a function of x and y is negative.

    The rim is a closed, anticlockwise (n, 2) array of x and y in arcseconds, or None if no closed
    rim surrounds `centre`. It may have any shape. Regions that do not touch this one, and holes
    within it, play no part. It is first traced on a lattice of `samples` points a side.
    """
    from contourpy import FillType, contour_generator

    origin = complex(*centre)
    spokes = origin + np.outer(_SEARCH_DIRECTIONS, _SEARCH_RADII)
    inside = eigenvalue(spokes.real, spokes.imag) < 0
    exits = inside[:, :-1] & ~inside[:, 1:]
    if not exits.any():
        return None
    half_side = 1.2 * _SEARCH_RADII[exits.argmax(axis=1).max() + 1]
    lattice = np.linspace(-1, 1, samples)
    while half_side < _GROWTH * _SEARCH_RADII[-1]:
        x, y = np.meshgrid(*(half_side * lattice + c for c in centre))
        contours = contour_generator(x, y, eigenvalue(x, y), fill_type=FillType.OuterOffset)
        regions = zip(*contours.filled(-np.inf, 0.0), strict=True)
        rims = [np.asarray(points)[: np.asarray(ends)[1]] @ [1, 1j] for points, ends in regions]
        rim = max((r for r in rims if _surrounds(r, origin)), key=_polygon_area, default=None)
        if rim is not None and np.abs((rim - origin).view(float)).max() < 0.999 * half_side:
            return _refined(eigenvalue, rim, 2 * half_side / (samples - 1))
        half_side *= _GROWTH
    return None


def enclosed_area(curve: Array) -> float:
    """The area in square arcseconds within a curve that `enclosing_curve` has found.

    Every second point lies midway between its neighbours. A parabola through those three encloses
    4/3 of their triangle, which makes the error fall as the fourth power of the points' spacing.
    """
    points = curve @ [1, 1j]
    return (4 * _polygon_area(points) - _polygon_area(points[::2])) / 3


def _refined(eigenvalue: Field, rim: Array, cell: float) -> Array:
    """Put a point between each two of a rough rim, and move them all onto the function's zero.

    The rim's points are complex. Each moves along the normal, by at most the lattice's `cell`.
    """
    points = np.empty(2 * len(rim) - 2, complex)
    points[::2], points[1::2] = rim[:-1], (rim[:-1] + rim[1:]) / 2
    normal = np.exp(1j * np.angle(np.roll(points, -1) - np.roll(points, 1))) / 1j
    for _ in range(_REFINEMENTS):
        pair = points + np.outer([0, cell / 100], normal)
        here, beyond = eigenvalue(pair.real, pair.imag)
        step = np.divide(-here, 100 * (beyond - here), np.zeros_like(here), where=beyond > here)
        points += cell * normal * step.clip(-1 / _REFINEMENTS, 1 / _REFINEMENTS)
    return np.append(points, points[0]).view(float).reshape(-1, 2)


def _surrounds(polygon: Array, point: complex) -> bool:
    """Whether a closed polygon of complex points winds around a point."""
    spokes = polygon - point
    return abs(np.angle(spokes[1:] * spokes[:-1].conj()).sum()) > math.pi


def _polygon_area(polygon: Array) -> float:
    """The area of a closed, anticlockwise polygon of complex points."""
    spokes = polygon - polygon[0]
    return float((spokes[1:] * spokes[:-1].conj()).imag.sum()) / 2
