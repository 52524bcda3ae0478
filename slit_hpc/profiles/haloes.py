"""Pseudo-Jaffe clumps and the elliptical NFW halo: their deflections and lensing potentials.

x, y, the centre and the deflection are in arcseconds, and the potential is in square arcseconds. A
user's plugin may take any of these profiles' names, and then replaces the built-in one.
"""

import math

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.profiles.deflection import SMALLEST_LENGTH, Deflection
from slit_hpc.profiles.ellipse import ellipse
from slit_hpc.profiles.nfw import nfw, nfw_potential
from slit_hpc.profiles.registry import (
    ELLIPTICITY,
    POSITIVE,
    potential_of,
    profile,
)

SUBHALO, PJAFFE, ELLIPTICAL_NFW = "SUBHALO", "PJAFFE", "NFW_ELLIPSE_POTENTIAL"

# The least relative gap between a core and a cut-off radius, as the potential divides by it.
_LEAST_RADIUS_GAP = 1e-6


@profile(PJAFFE, limits={"Ra": POSITIVE, "Rs": POSITIVE})
def pseudo_jaffe(
    x: Array,
    y: Array,
    sigma0: float,
    Ra: float,
    Rs: float,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Deflection:
    """The deflection of a pseudo-Jaffe sphere, which is lenstronomy's PJAFFE.

        κ = sigma0 Ra Rs / (Rs - Ra) (1 / sqrt(Ra² + r²) - 1 / sqrt(Rs² + r²))

    It is isothermal between the core radius `Ra` and the cut-off radius `Rs`, both in arcseconds.
    `sigma0` is the convergence at the centre.
    """
    dx, dy = x - center_x, y - center_y
    core, cut, squared = max(Ra, SMALLEST_LENGTH), max(Rs, SMALLEST_LENGTH), dx * dx + dy * dy
    inner, outer = np.sqrt(core**2 + squared), np.sqrt(cut**2 + squared)
    scale = 2 * sigma0 * core * cut * (1 + (core + cut) / (inner + outer))
    scale /= (core + inner) * (cut + outer)
    return scale * dx, scale * dy


@potential_of(PJAFFE)
def _pseudo_jaffe_potential(
    x: Array, y: Array, sigma0: float, Ra: float, Rs: float, center_x: float, center_y: float
) -> Array:
    r, core = np.hypot(x - center_x, y - center_y), max(min(Ra, Rs), SMALLEST_LENGTH)
    cut = max(Ra, Rs, core * (1 + _LEAST_RADIUS_GAP))
    return 2 * sigma0 * core * cut / (cut - core) * (_softened(r, core) - _softened(r, cut))


def tidal_radius(b: float, theta_host: float) -> float:
    """The tidal radius sqrt(b theta_host) of an isothermal clump, in arcseconds (Keeton 2003).

    The clump has the Einstein radius `b`, and lies at its host's Einstein radius `theta_host`.
    """
    return max(math.sqrt(b * theta_host), SMALLEST_LENGTH)


@profile(SUBHALO, limits={"b": POSITIVE, "theta_host": POSITIVE})
def subhalo(
    x: Array, y: Array, b: float, theta_host: float, center_x: float = 0.0, center_y: float = 0.0
) -> Deflection:
    """The deflection of a pseudo-Jaffe clump that has no core, and is cut at its tidal radius t.

        κ = ½ b (1 / r - 1 / sqrt(t² + r²)),    t = sqrt(b theta_host)

    `b` is the deflection near its centre, and `theta_host` is the host's Einstein radius, both in
    arcseconds. lenstronomy has no such profile, but `as_pseudo_jaffe` gives the matching PJAFFE.
    """
    dx, dy, cut = x - center_x, y - center_y, tidal_radius(b, theta_host)
    r = np.sqrt(dx * dx + dy * dy + SMALLEST_LENGTH**2)
    scale = b * (1 / r - 1 / (cut + np.sqrt(cut**2 + r * r)))
    return scale * dx, scale * dy


@potential_of(SUBHALO)
def _subhalo_potential(
    x: Array, y: Array, b: float, theta_host: float, center_x: float, center_y: float
) -> Array:
    r = np.hypot(x - center_x, y - center_y)
    return b * (r - _softened(r, tidal_radius(b, theta_host)))


def as_pseudo_jaffe(b: float, theta_host: float, **centre: float) -> dict[str, float]:
    """The parameters of the PJAFFE profile that deflects as a SUBHALO with these values does."""
    core = _LEAST_RADIUS_GAP * (cut := tidal_radius(b, theta_host))
    return {"sigma0": b * (cut - core) / (2 * core * cut), "Ra": core, "Rs": cut, **centre}


def _softened(r: Array, core: float) -> Array:
    """The potential of an isothermal sphere with a core, whose deflection tends to 1."""
    root = np.hypot(r, core)
    return root - core * np.log(core + root)


@profile(ELLIPTICAL_NFW, limits={"Rs": POSITIVE, **ELLIPTICITY})
def elliptical_nfw(
    x: Array,
    y: Array,
    Rs: float,
    alpha_Rs: float,
    e1: float,
    e2: float,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Deflection:
    """The deflection of lenstronomy's NFW_ELLIPSE_POTENTIAL (Golse & Kneib 2002).

        ψ(θ) = ψ_NFW(M (θ - centre)),    M = [[1 - e1, -e2], [-e2, 1 + e1]] / sqrt(1 + e1² + e2²)

    So `e1` and `e2` are the ellipticity of the potential, and not of the mass. `Rs` is the scale
    radius of the round halo, and `alpha_Rs` is its deflection there, both in arcseconds.
    """
    root = _squeeze(e1, e2)
    u, v = root @ (x - center_x, y - center_y)
    alpha = root @ nfw(u, v, Rs, alpha_Rs)
    return alpha[0], alpha[1]


@potential_of(ELLIPTICAL_NFW)
def _elliptical_nfw_potential(
    x: Array, y: Array, e1: float, e2: float, center_x: float, center_y: float, **halo: float
) -> Array:
    u, v = _squeeze(e1, e2) @ (x - center_x, y - center_y)
    return nfw_potential(u, v, **halo, center_x=0.0, center_y=0.0)


def _squeeze(e1: float, e2: float) -> Array:
    """The symmetric matrix that makes ellipses of (e1, e2) round, and keeps the mean of r²."""
    e1, e2, *_ = ellipse(e1, e2, 0, 0)
    return np.array([[1 - e1, -e2], [-e2, 1 + e1]]) / math.sqrt(1 + e1 * e1 + e2 * e2)
