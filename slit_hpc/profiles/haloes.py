"""Haloes beyond those of `mass.py`, each with its potential.

Users' plugins had these names first, so a plugin may still take any of them.
"""

import math

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.profiles.ellipse import ellipse
from slit_hpc.profiles.mass import SMALLEST_LENGTH, Deflection, nfw
from slit_hpc.profiles.registry import (
    ELLIPTICITY,
    POSITIVE,
    lookup,
    potential_of,
    profile,
    yield_to_plugins,
)

SUBHALO, PJAFFE, ELLIPTICAL_NFW = "SUBHALO", "PJAFFE", "NFW_ELLIPSE_POTENTIAL"

_APART = 1e-6  # the least relative gap between two radii, whose difference divides a potential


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
    """Isothermal between a core and a cut-off, with the central convergence sigma0."""
    dx, dy = x - center_x, y - center_y
    core, cut, squared = max(Ra, SMALLEST_LENGTH), max(Rs, SMALLEST_LENGTH), dx * dx + dy * dy
    inner, outer = np.sqrt(core**2 + squared), np.sqrt(cut**2 + squared)
    scale = 2 * sigma0 * core * cut * (1 + (core + cut) / (inner + outer))
    scale /= (core + inner) * (cut + outer)
    return scale * dx, scale * dy


@potential_of(PJAFFE)
def _pseudo_jaffe(
    x: Array, y: Array, sigma0: float, Ra: float, Rs: float, center_x: float, center_y: float
) -> Array:
    r, core = np.hypot(x - center_x, y - center_y), max(min(Ra, Rs), SMALLEST_LENGTH)
    cut = max(Ra, Rs, core * (1 + _APART))
    return 2 * sigma0 * core * cut / (cut - core) * (_softened(r, core) - _softened(r, cut))


def tidal_radius(b: float, theta_host: float) -> float:
    """Of an isothermal clump at its host's Einstein radius (Keeton 2003)."""
    return max(math.sqrt(b * theta_host), SMALLEST_LENGTH)


@profile(SUBHALO, limits={"b": POSITIVE, "theta_host": POSITIVE})
def subhalo(
    x: Array, y: Array, b: float, theta_host: float, center_x: float = 0.0, center_y: float = 0.0
) -> Deflection:
    """A pseudo-Jaffe clump with no core, which deflects by b at its centre and is cut by tides."""
    dx, dy, cut = x - center_x, y - center_y, tidal_radius(b, theta_host)
    r = np.sqrt(dx * dx + dy * dy + SMALLEST_LENGTH**2)
    scale = b * (1 / r - 1 / (cut + np.sqrt(cut**2 + r * r)))
    return scale * dx, scale * dy


@potential_of(SUBHALO)
def _subhalo(
    x: Array, y: Array, b: float, theta_host: float, center_x: float, center_y: float
) -> Array:
    r = np.hypot(x - center_x, y - center_y)
    return b * (r - _softened(r, tidal_radius(b, theta_host)))


def as_pseudo_jaffe(b: float, theta_host: float, **centre: float) -> dict[str, float]:
    """The values of PJAFFE that give the same as those of SUBHALO."""
    core = _APART * (cut := tidal_radius(b, theta_host))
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
    """The NFW halo whose potential is constant on ellipses (Golse & Kneib 2002)."""
    root = _squeeze(e1, e2)
    u, v = root @ (x - center_x, y - center_y)
    alpha = root @ nfw(u, v, Rs, alpha_Rs)
    return alpha[0], alpha[1]


@potential_of(ELLIPTICAL_NFW)
def _elliptical_nfw(
    x: Array, y: Array, e1: float, e2: float, center_x: float, center_y: float, **halo: float
) -> Array:
    u, v = _squeeze(e1, e2) @ (x - center_x, y - center_y)
    return lookup("mass", "NFW").potential(u, v, **halo, center_x=0.0, center_y=0.0)


def _squeeze(e1: float, e2: float) -> Array:
    """The symmetric map that makes those ellipses round, and keeps the mean square radius."""
    e1, e2, *_ = ellipse(e1, e2, 0, 0)
    return np.array([[1 - e1, -e2], [-e2, 1 + e1]]) / math.sqrt(1 + e1 * e1 + e2 * e2)


yield_to_plugins(SUBHALO, PJAFFE, ELLIPTICAL_NFW)
