"""Elliptical coordinates, shared by mass and light profiles.

With z = x + iy and the ellipticity e = e1 + i e2, u = (z - e z*) / sqrt(1 - |e|²) keeps areas, and
|u| is constant on ellipses of axis ratio q = (1 - |e|) / (1 + |e|). It needs no position angle, so
it is smooth where the profile is round.
"""

import math

import numpy as np

from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array

_MAX_ELLIPTICITY = 0.99  # the largest |e|; the corners of a prior in (e1, e2) can lie beyond 1

Ellipse = tuple[float, float, float, float, float]


def ellipse(e1: float, e2: float, center_x: float, center_y: float) -> Ellipse:
    """The tuple (e1, e2, 1 / sqrt(1 - |e|²), center_x, center_y) that kernels take.

    The centre is in arcseconds. An ellipticity near or beyond |e| = 1 is shrunk to a valid one.
    """
    shrink = _MAX_ELLIPTICITY / max(math.hypot(e1, e2), _MAX_ELLIPTICITY)
    e1, e2 = e1 * shrink, e2 * shrink
    return e1, e2, 1 / math.sqrt(1 - e1 * e1 - e2 * e2), float(center_x), float(center_y)


def ellipticity(axis_ratio: float, angle: float) -> tuple[float, float]:
    """The (e1, e2) of an ellipse whose major axis lies `angle` radians from the x axis."""
    modulus = (1 - axis_ratio) / (1 + axis_ratio)
    return modulus * math.cos(2 * angle), modulus * math.sin(2 * angle)


@kernel
def circularised(x: float, y: float, shape: Ellipse) -> tuple[float, float]:
    """The real and imaginary parts of the elliptical coordinate u at one point, in arcseconds."""
    e1, e2, norm, center_x, center_y = shape
    dx, dy = x - center_x, y - center_y
    return norm * ((1 - e1) * dx - e2 * dy), norm * ((1 + e1) * dy - e2 * dx)


@kernel
def radius_squared(x: Array, y: Array, shape: Ellipse, floor: float) -> Array:
    """The squared elliptical radius |u|² at each point in square arcseconds, at least `floor`."""
    result = np.empty(x.size)
    for i in range(x.size):
        u, v = circularised(x[i], y[i], shape)
        result[i] = max(u * u + v * v, floor)
    return result


@kernel
def gaussian_slopes(x: Array, y: Array, shape: Ellipse, fall: Array) -> Array:
    """The derivatives of concentric Gaussians in center_x, center_y, e1 and e2, as four rows.

    `fall` is the sum over the Gaussians of their brightness divided by σ², at each point.
    """
    e1, e2, norm, center_x, center_y = shape
    slopes = np.empty((4, x.size))
    for i in range(x.size):
        u, v = circularised(x[i], y[i], shape)
        dx, dy, scale = x[i] - center_x, y[i] - center_y, norm * fall[i]
        growth = norm * (u * u + v * v)
        slopes[0, i] = scale * ((1 - e1) * u - e2 * v)
        slopes[1, i] = scale * ((1 + e1) * v - e2 * u)
        slopes[2, i] = scale * (u * dx - v * dy - e1 * growth)
        slopes[3, i] = scale * (u * dy + v * dx - e2 * growth)
    return slopes
