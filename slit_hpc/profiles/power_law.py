"""The deflection of an elliptical power law (Tessore & Metcalf 2015), summed as a series.

With the complex coordinate u and the ellipticity e of the module `ellipse`, and t = gamma - 1,

    alpha = sqrt(1 - |e|²) u (theta_E / |u|)^t 2F1(1, t/2; 2 - t/2; w),    w = -e* u / u*
"""

import math

import numpy as np

from slit_hpc.kernels.compiled import kernel
from slit_hpc.kernels.elementary import power
from slit_hpc.model.arrays import Array
from slit_hpc.profiles.ellipse import Ellipse, circularised

# The relative size of the series' last term. The series gains terms as the ellipticity grows, and
# finite differences must not see that.
_TRUNCATION = 1e-14
_CORE_RADIUS_SQUARED = 1e-20  # square arcseconds; keeps the very centre finite
_RAYS_PER_BLOCK = 256  # few enough for their partial sums to stay in the first-level cache


def deflection(x: Array, y: Array, theta_E: float, t: float, shape: Ellipse) -> tuple[Array, Array]:
    """The deflection's x and y components in arcseconds, for a convergence that falls as r^-t."""
    return _sum_series(x, y, float(t), _coefficients(float(t), shape) * theta_E**t, shape)


@kernel
def _coefficients(t: float, shape: Ellipse) -> Array:
    """The power series in w of sqrt(1 - |e|²) 2F1(1, t/2; 2 - t/2; w), as its coefficients.

    Their number is a multiple of four, as `_sum_series` takes four at a time.
    """
    modulus = max(math.hypot(shape[0], shape[1]), _TRUNCATION)
    result = np.empty(4 * (int(math.log(_TRUNCATION) / math.log(modulus)) // 4 + 1))
    result[0] = 1 / shape[2]
    for n in range(1, result.size):
        result[n] = result[n - 1] * (2 * n - 2 + t) / (2 * n + 2 - t)
    return result


@kernel
def _sum_series(x: Array, y: Array, t: float, series: Array, shape: Ellipse) -> tuple[Array, Array]:
    """The two components of |u|^-t u Σ series[n] wⁿ, by the real recurrence of Goertzel (1958)."""
    e1, e2 = shape[0], shape[1]
    w_squared = e1 * e1 + e2 * e2
    alpha_x, alpha_y = np.empty(x.size), np.empty(x.size)
    twice_real, imaginary = np.empty(_RAYS_PER_BLOCK), np.empty(_RAYS_PER_BLOCK)  # the parts of w
    last, before, scale = (
        np.empty(_RAYS_PER_BLOCK),
        np.empty(_RAYS_PER_BLOCK),
        np.empty(_RAYS_PER_BLOCK),
    )
    for start in range(0, x.size, _RAYS_PER_BLOCK):
        block = slice(start, start + _RAYS_PER_BLOCK)
        xs, ys = x[block], y[block]
        out_x, out_y = alpha_x[block], alpha_y[block]
        for i in range(xs.size):
            u, v = circularised(xs[i], ys[i], shape)
            inverse = 1 / max(u * u + v * v, _CORE_RADIUS_SQUARED)
            cos, sin = (u * u - v * v) * inverse, 2 * u * v * inverse
            twice_real[i], imaginary[i] = -2 * (e1 * cos + e2 * sin), e2 * cos - e1 * sin
            last[i], before[i], scale[i] = 0.0, 0.0, inverse
        if t == 1:
            for i in range(xs.size):
                scale[i] = math.sqrt(scale[i])
        else:
            for i in range(xs.size):
                scale[i] = power(scale[i], t / 2)
        for n in range(series.size - 4, -1, -4):
            c0, c1, c2, c3 = series[n], series[n + 1], series[n + 2], series[n + 3]
            for i in range(xs.size):
                r = twice_real[i]
                b3 = c3 + r * last[i] - w_squared * before[i]
                b2 = c2 + r * b3 - w_squared * last[i]
                b1 = c1 + r * b2 - w_squared * b3
                last[i], before[i] = c0 + r * b1 - w_squared * b2, b1
        for i in range(xs.size):
            u, v = circularised(xs[i], ys[i], shape)
            real, imag = last[i] - 0.5 * twice_real[i] * before[i], imaginary[i] * before[i]
            out_x[i] = scale[i] * (u * real - v * imag)
            out_y[i] = scale[i] * (u * imag + v * real)
    return alpha_x, alpha_y
