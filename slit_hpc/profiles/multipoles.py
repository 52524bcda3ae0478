"""Isothermal multipoles, which bend a galaxy's contours: deflections and lensing potentials.

A job can name the circular MULTIPOLE. The elliptical ones (Paugnat & Gilman 2025) are those that a
fit marginalises. With u as in the module `ellipse` and a = a_cos + i a_sin, their convergence is

    κ = Re(a* (u / |u|)^m) / 2|u| = G(φ) / 2r

The potential is then r F(φ) with F + F'' = G, which a Fourier series solves term by term. The order
1 of that series has no such solution, and takes ½ r ln r in place of r.

x, y, the centre and the deflection are in arcseconds, and the potential is in square arcseconds.
"""

import math

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.profiles.deflection import Deflection, radial_product
from slit_hpc.profiles.ellipse import ellipse
from slit_hpc.profiles.registry import potential_of, profile

ELLIPTICAL_MULTIPOLE = "elliptical multipole"  # a profile that no job can name

_ANGLES = 256  # the samples of G(φ), which are enough for an axis ratio of 0.1
_NEGLIGIBLE_TERM = 1e-7  # as a share of the Fourier series' largest term


@profile("MULTIPOLE", options={"m": (4, 2, 16)}, periods={"phi_m": lambda o: math.tau / o["m"]})
def multipole(
    x: Array,
    y: Array,
    m: int,
    a_m: float,
    phi_m: float,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Deflection:
    """The deflection of a circular isothermal multipole, which is lenstronomy's MULTIPOLE.

        κ = a_m cos(m (φ - phi_m)) / 2r

    `m` is the order, the amplitude `a_m` is in arcseconds, and the angle `phi_m` is in radians.
    """
    phi = np.arctan2(y - center_y, x - center_x)
    radial = a_m / (1 - m * m) * np.cos(m * (phi - phi_m))
    tangential = -m * a_m / (1 - m * m) * np.sin(m * (phi - phi_m))
    cos, sin = np.cos(phi), np.sin(phi)
    return radial * cos - tangential * sin, radial * sin + tangential * cos


@potential_of("MULTIPOLE")
def _multipole_potential(x: Array, y: Array, m: int, **values: float) -> Array:
    """The potential of a circular multipole, ψ = a_m r cos(m (φ - phi_m)) / (1 - m²)."""
    alpha = multipole(x, y, m, **values)
    return radial_product(x, y, alpha, values["center_x"], values["center_y"])


def circular_terms(m: int, a_cos: float, a_sin: float, e1: float, e2: float) -> Array:
    """Expand an elliptical multipole of order m in circular multipoles of the orders n ≥ 0.

    Returns the complex c_n in arcseconds for which the convergence is Σ Re(c_n exp(i n φ)) / 2r.
    """
    e1, e2, norm, *_ = ellipse(e1, e2, 0.0, 0.0)
    circle = np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)
    u = norm * (circle - complex(e1, e2) * circle.conj())
    angular = (complex(a_cos, -a_sin) * (u / np.abs(u)) ** m).real / np.abs(u)
    terms = 2 * np.fft.rfft(angular)[:-1] / _ANGLES
    terms[0] /= 2
    return terms


def elliptical_multipole(
    x: Array,
    y: Array,
    m: int,
    a_cos: float,
    a_sin: float,
    e1: float = 0.0,
    e2: float = 0.0,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Deflection:
    """The deflection of an elliptical multipole of order m, whose ellipse has `e1` and `e2`.

    The amplitudes `a_cos` and `a_sin` are in arcseconds. Added to an SIE of the same shape, it
    moves the points of each contour by up to |a| / θ_E of their radius.
    """
    terms = circular_terms(m, a_cos, a_sin, e1, e2)
    dipole, orders = terms[1], np.arange(terms.size)
    terms = np.divide(terms, 1 - orders**2, out=np.zeros_like(terms), where=orders != 1)
    count = 1 + np.flatnonzero(np.abs(terms) >= _NEGLIGIBLE_TERM * np.abs(terms).max())[-1]
    z = x - center_x + 1j * (y - center_y)
    radius, turn = np.maximum(np.abs(z), 1e-9), np.exp(1j * np.angle(z))
    radial = np.polyval(terms[:count][::-1], turn).real + (dipole * turn).real / 2
    tangential = -np.polyval((orders * terms)[:count][::-1], turn).imag
    alpha = (radial + 1j * tangential) * turn + dipole.conj() * np.log(radius) / 2
    return alpha.real, alpha.imag


def elliptical_multipole_potential(x: Array, y: Array, m: float, **values: float) -> Array:
    """The potential of an elliptical multipole, from its mean deflection along each radius.

    The deflection is linear in ln r, so its mean from the centre to r is its value at r / e.
    """
    x0, y0 = values["center_x"], values["center_y"]
    inner = x0 + (x - x0) / math.e, y0 + (y - y0) / math.e
    return radial_product(x, y, elliptical_multipole(inner[0], inner[1], int(m), **values), x0, y0)
