"""Elliptical isothermal multipoles (Paugnat & Gilman 2025), which bend an ellipse's contours.

With u as in `ellipse`, the convergence is Re(a* (u / |u|)^m) / 2|u| = G(φ) / 2r. The potential is
then r F(φ) with F + F'' = G, which a Fourier series solves term by term. The order 1 of that series
has no such solution, and takes ½ r ln r in place of r.
"""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.profiles.ellipse import ellipse

ELLIPTICAL_MULTIPOLE = "elliptical multipole"  # a profile that no job can name

_ANGLES = 256  # which resolve an axis ratio of 0.1
_NEGLIGIBLE = 1e-7  # of the largest term


def circular_terms(m: int, a_cos: float, a_sin: float, e1: float, e2: float) -> Array:
    """The complex c_n in arcseconds, from n = 0, for which G(φ) = Σ Re(c_n exp(i n φ)).

    Each is a circular multipole of the order n.
    """
    e1, e2, norm, *_ = ellipse(e1, e2, 0.0, 0.0)
    circle = np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)
    u = norm * (circle - complex(e1, e2) * circle.conj())
    profile = (complex(a_cos, -a_sin) * (u / np.abs(u)) ** m).real / np.abs(u)
    terms = 2 * np.fft.rfft(profile)[:-1] / _ANGLES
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
) -> tuple[Array, Array]:
    """The deflection. In an SIE's contours, it moves each point by |a| / θ_E of its radius."""
    terms = circular_terms(m, a_cos, a_sin, e1, e2)
    dipole, orders = terms[1], np.arange(terms.size)
    terms = np.divide(terms, 1 - orders**2, out=np.zeros_like(terms), where=orders != 1)
    count = 1 + np.flatnonzero(np.abs(terms) >= _NEGLIGIBLE * np.abs(terms).max())[-1]
    z = x - center_x + 1j * (y - center_y)
    radius, turn = np.maximum(np.abs(z), 1e-9), np.exp(1j * np.angle(z))
    radial = np.polyval(terms[:count][::-1], turn).real + (dipole * turn).real / 2
    tangential = -np.polyval((orders * terms)[:count][::-1], turn).imag
    alpha = (radial + 1j * tangential) * turn + dipole.conj() * np.log(radius) / 2
    return alpha.real, alpha.imag
