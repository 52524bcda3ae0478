"""Surface brightness at unit amplitude: each profile returns a row for each linear amplitude."""

import math

import numpy as np

from slit_hpc.kernels.compiled import kernel
from slit_hpc.kernels.elementary import exp, power
from slit_hpc.model.arrays import Array
from slit_hpc.profiles.ellipse import ellipse, radius_squared
from slit_hpc.profiles.registry import ELLIPTICITY, POSITIVE, Profile, add, profile

_LIGHT = ("lens_light", "source_light")
_SERSIC_LIMITS = {"R_sersic": POSITIVE, "n_sersic": (0.2, 12.0)}
_SMALLEST = 1e-4  # arcseconds: the core of a Sérsic cusp, as in lenstronomy, and the least size
_FAINTEST = -200.0  # exponents stop here, as subnormal numbers are slow

add("lens_light", Profile("STARLETS", None, options={"n_scales": (6, 2, 10)}, repeatable=False))


@profile("SERSIC_ELLIPSE", groups=_LIGHT, limits={**_SERSIC_LIMITS, **ELLIPTICITY})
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
    """exp(b (1 - (R / R_sersic)^(1/n))), where R is the geometric mean of an isophote's axes."""
    b = 1.9992 * n_sersic - 0.3271
    squared = radius_squared(x, y, ellipse(e1, e2, center_x, center_y), _SMALLEST**2)
    return _sersic(squared, max(R_sersic, _SMALLEST) ** -2.0, 0.5 / n_sersic, b)[np.newaxis]


@kernel
def _sersic(squared: Array, scale: float, exponent: float, b: float) -> Array:
    """In place. Two short loops overlap their elements better than one long one."""
    for i in range(squared.size):
        squared[i] = b - b * power(scale * squared[i], exponent)
    return _exp(squared)


@profile("SERSIC", groups=_LIGHT, limits=_SERSIC_LIMITS)
def sersic(
    x: Array,
    y: Array,
    R_sersic: float,
    n_sersic: float,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Array:
    """A round Sérsic profile."""
    return sersic_ellipse(x, y, R_sersic, n_sersic, 0.0, 0.0, center_x, center_y)


@profile(
    "MULTI_GAUSSIAN_ELLIPSE",
    groups=_LIGHT,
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
    """Gaussians of unit flux and one shape, with widths evenly spaced in the logarithm."""
    widths = np.geomspace(max(sigma_min, _SMALLEST), max(sigma_max, _SMALLEST), int(n_gaussians))
    variance = widths[:, np.newaxis] ** 2
    rows = _exp(radius_squared(x, y, ellipse(e1, e2, center_x, center_y), 0.0) * (-0.5 / variance))
    rows *= 1 / (2 * math.pi * variance)
    return rows


@profile("SHAPELETS", groups=_LIGHT, limits={"beta": POSITIVE}, options={"n_max": (4, 0, 30)})
def shapelets(
    x: Array, y: Array, n_max: int, beta: float, center_x: float = 0.0, center_y: float = 0.0
) -> Array:
    """Cartesian shapelets (Refregier 2003), as (n_x, n_y) = (0, 0), (1, 0), (0, 1), (2, 0)..."""
    n_max, beta = int(n_max), max(beta, _SMALLEST)
    along_x = _hermite_functions((x - center_x) / beta, n_max)
    along_y = _hermite_functions((y - center_y) / beta, n_max)
    rows = np.empty(((n_max + 1) * (n_max + 2) // 2, x.size))
    for order in range(n_max + 1):
        first = order * (order + 1) // 2
        np.multiply(along_x[order::-1], along_y[: order + 1], out=rows[first : first + order + 1])
    return rows


@profile("UNIFORM", groups=("source_light",))
def uniform(x: Array, y: Array) -> Array:
    """A constant, such as the sky."""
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
    """In place, of a C-contiguous array."""
    flat = exponent.reshape(-1)
    for i in range(flat.size):
        flat[i] = exp(_FAINTEST if flat[i] < _FAINTEST else flat[i])
    return exponent
