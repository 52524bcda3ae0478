"""Analytic light profiles, for the lens galaxy and for the source.

A profile takes x and y as 1-D arrays in arcseconds, and returns the surface brightness with the
shape (amplitudes, points). Each row is the light at unit amplitude, and the amplitudes are solved
for linearly. The centre, `center_x` and `center_y`, is in arcseconds, and the module `ellipse`
defines `e1` and `e2`.
"""

import math

import numpy as np

from slit_hpc.kernels.compiled import kernel
from slit_hpc.kernels.elementary import exp, power
from slit_hpc.model.arrays import Array
from slit_hpc.profiles.ellipse import ellipse, radius_squared
from slit_hpc.profiles.registry import ELLIPTICITY, POSITIVE, Profile, add, profile

_LIGHT_GROUPS = ("lens_light", "source_light")
_SERSIC_LIMITS = {"R_sersic": POSITIVE, "n_sersic": (0.2, 12.0)}
_SMALLEST_SIZE = 1e-4  # arcseconds; also the core of a Sérsic cusp, as in lenstronomy
_LOWEST_EXPONENT = -200.0  # exponents stop here, as subnormal numbers are slow

add("lens_light", Profile("STARLETS", None, options={"n_scales": (6, 2, 10)}, repeatable=False))


@profile("SERSIC_ELLIPSE", groups=_LIGHT_GROUPS, limits={**_SERSIC_LIMITS, **ELLIPTICITY})
def sersic_ellipse(
    x: Array,
    y: Array,
    R_sersic: float,
    n_sersic: float,
    e1: float,
    e2: float,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Array:
    """The elliptical Sérsic profile, which is lenstronomy's SERSIC_ELLIPSE.

        I = exp(b (1 - (R / R_sersic)^(1 / n_sersic))),    b = 1.9992 n_sersic - 0.3271

    R is the geometric mean of an isophote's semi-axes. `R_sersic` is the half-light radius in
    arcseconds, at which I = 1, and `n_sersic` is the Sérsic index.
    """
    b = 1.9992 * n_sersic - 0.3271
    squared = radius_squared(x, y, ellipse(e1, e2, center_x, center_y), _SMALLEST_SIZE**2)
    return _sersic(squared, max(R_sersic, _SMALLEST_SIZE) ** -2.0, 0.5 / n_sersic, b)[np.newaxis]


@kernel
def _sersic(squared: Array, scale: float, exponent: float, b: float) -> Array:
    """Turn squared radii into exp(b - b (scale squared)^exponent), in place.

    Two short loops let the processor overlap more elements than one long one would.
    """
    for i in range(squared.size):
        squared[i] = b - b * power(scale * squared[i], exponent)
    return _exp(squared)


@profile("SERSIC", groups=_LIGHT_GROUPS, limits=_SERSIC_LIMITS)
def sersic(
    x: Array,
    y: Array,
    R_sersic: float,
    n_sersic: float,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Array:
    """The round Sérsic profile, which is lenstronomy's SERSIC.

    It is `sersic_ellipse` with no ellipticity. `R_sersic` is the half-light radius in arcseconds.
    """
    return sersic_ellipse(x, y, R_sersic, n_sersic, 0.0, 0.0, center_x, center_y)


@profile(
    "MULTI_GAUSSIAN_ELLIPSE",
    groups=_LIGHT_GROUPS,
    limits={"sigma_min": POSITIVE, "sigma_max": POSITIVE, **ELLIPTICITY},
    options={"n_gaussians": (15, 1, 60)},
)
def multi_gaussian_ellipse(
    x: Array,
    y: Array,
    n_gaussians: int,
    sigma_min: float,
    sigma_max: float,
    e1: float,
    e2: float,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Array:
    """Concentric Gaussians of one shape, as in lenstronomy's MULTI_GAUSSIAN_ELLIPSE.

        I_k = exp(-R² / 2σ_k²) / 2πσ_k²

    R is the geometric mean of an isophote's semi-axes, and each row has unit flux. The widths σ_k
    run from `sigma_min` to `sigma_max` arcseconds, evenly spaced in the logarithm.
    """
    widths = np.geomspace(
        max(sigma_min, _SMALLEST_SIZE), max(sigma_max, _SMALLEST_SIZE), int(n_gaussians)
    )
    variance = widths[:, np.newaxis] ** 2
    rows = _exp(radius_squared(x, y, ellipse(e1, e2, center_x, center_y), 0.0) * (-0.5 / variance))
    rows *= 1 / (2 * math.pi * variance)
    return rows


@profile(
    "SHAPELETS", groups=_LIGHT_GROUPS, limits={"beta": POSITIVE}, options={"n_max": (4, 0, 30)}
)
def shapelets(
    x: Array, y: Array, n_max: int, beta: float, center_x: float = 0.0, center_y: float = 0.0
) -> Array:
    """Cartesian shapelets (Refregier 2003), which are lenstronomy's SHAPELETS.

        I = h_i((x - center_x) / beta) h_j((y - center_y) / beta),    i + j ≤ n_max

    h_n is the Hermite function of order n, and the scale `beta` is in arcseconds. The rows are in
    the order (i, j) = (0, 0), (1, 0), (0, 1), (2, 0) and so on.
    """
    n_max, beta = int(n_max), max(beta, _SMALLEST_SIZE)
    along_x = _hermite_functions((x - center_x) / beta, n_max)
    along_y = _hermite_functions((y - center_y) / beta, n_max)
    rows = np.empty(((n_max + 1) * (n_max + 2) // 2, x.size))
    for order in range(n_max + 1):
        first = order * (order + 1) // 2
        np.multiply(along_x[order::-1], along_y[: order + 1], out=rows[first : first + order + 1])
    return rows


@profile("UNIFORM", groups=("source_light",))
def uniform(x: Array, y: Array) -> Array:
    """A brightness of 1 everywhere, such as the sky's. It is lenstronomy's UNIFORM."""
    return np.ones((1, x.size))


add("lens_light", Profile("UNIFORM", uniform, blurred=False))  # the sky has no edge to blur


def _hermite_functions(u: Array, n_max: int) -> Array:
    rows = np.empty((n_max + 1, u.size))
    rows[0] = math.pi**-0.25 * _exp(-0.5 * u * u)
    for n in range(1, n_max + 1):
        rows[n] = math.sqrt(2 / n) * u * rows[n - 1]
        if n > 1:
            rows[n] -= math.sqrt((n - 1) / n) * rows[n - 2]
    return rows


@kernel
def _exp(exponent: Array) -> Array:
    """Replace each element of a C-contiguous array by its exponential, and return the array."""
    flat = exponent.reshape(-1)
    for i in range(flat.size):
        flat[i] = exp(_LOWEST_EXPONENT if flat[i] < _LOWEST_EXPONENT else flat[i])
    return exponent
