"""Spherical NFW haloes, whole and truncated: their deflections and lensing potentials.

x, y, the centre and the deflection are in arcseconds. The potential ψ is in square arcseconds, and
has lenstronomy's additive constant.
"""

import math

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.profiles.deflection import SMALLEST_LENGTH, Deflection
from slit_hpc.profiles.registry import POSITIVE, potential_of, profile

NFW_AT_RS = 1 + math.log(0.5)  # the dimensionless projected mass within Rs


@profile("NFW", limits={"Rs": POSITIVE})
def nfw(
    x: Array, y: Array, Rs: float, alpha_Rs: float, center_x: float = 0.0, center_y: float = 0.0
) -> Deflection:
    """The deflection of an NFW halo (Bartelmann 1996), which is lenstronomy's NFW.

        α = alpha_Rs (ln(X / 2) + F(X)) / ((1 + ln ½) X),    X = r / Rs

    F(X) = arcsech(X) / sqrt(1 - X²). `Rs` is the scale radius, and `alpha_Rs` is the deflection at
    that radius, both in arcseconds.
    """
    u, v, r = _in_scale_radii(x - center_x, y - center_y, Rs, core=1e-6)
    scale = alpha_Rs / NFW_AT_RS * (np.log(r / 2) + _nfw_f(r)) / (r * r)
    return scale * u, scale * v


@potential_of("NFW")
def nfw_potential(
    x: Array, y: Array, Rs: float, alpha_Rs: float, center_x: float, center_y: float
) -> Array:
    """The potential of an NFW halo, ψ = ½ Rs alpha_Rs (ln²(X / 2) + arcsec²(X)) / (1 + ln ½)."""
    r = _in_scale_radii(x - center_x, y - center_y, Rs, core=1e-6)[2]
    return Rs * alpha_Rs / NFW_AT_RS * (np.log(r / 2) ** 2 + _arcsec_squared(r)) / 2


@profile("TNFW", limits={"Rs": POSITIVE, "r_trunc": POSITIVE})
def truncated_nfw(
    x: Array,
    y: Array,
    Rs: float,
    alpha_Rs: float,
    r_trunc: float,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Deflection:
    """The deflection of a truncated NFW halo, which is lenstronomy's TNFW.

        ρ = ρ_NFW r_trunc² / (r² + r_trunc²)    (Baltz, Marshall & Oguri 2009)

    `Rs` is the scale radius, `alpha_Rs` is the deflection that the untruncated halo has there, and
    `r_trunc` is the truncation radius, all in arcseconds.
    """
    u, v, r = _in_scale_radii(x - center_x, y - center_y, Rs, core=1e-3)
    tau = max(r_trunc, SMALLEST_LENGTH) / max(Rs, SMALLEST_LENGTH)
    enclosed = _truncated_mass(r, _nfw_f(r), tau)
    scale = alpha_Rs / NFW_AT_RS * (tau / (tau**2 + 1)) ** 2 * enclosed / (r * r)
    return scale * u, scale * v


@potential_of("TNFW")
def _truncated_nfw_potential(
    x: Array, y: Array, Rs: float, alpha_Rs: float, r_trunc: float, center_x: float, center_y: float
) -> Array:
    """The potential of a truncated NFW halo (Baltz, Marshall & Oguri 2009, Appendix A)."""
    r = _in_scale_radii(x - center_x, y - center_y, Rs, core=1e-3)[2]
    tau = max(r_trunc, SMALLEST_LENGTH) / max(Rs, SMALLEST_LENGTH)
    root, excess, log_tau = np.hypot(tau, r), tau**2 - 1, math.log(tau)
    log_ratio = np.log(r / (tau + root))
    total = (
        2 * math.pi * (tau - root + tau * np.log(tau + root))
        + excess * (2 * root / tau * log_ratio + log_ratio**2 + _arcsec_squared(r))
        + 4 * (r * r - 1) * _nfw_f(r)
        + 2 * (excess * log_tau - tau**2 - 1) * np.log(r)
        - excess * log_tau * math.log(4 * tau)
        - 2 * math.log(tau / 2)
        + 2 * tau * (tau - math.pi) * math.log(2 * tau)
    )
    return Rs * alpha_Rs / NFW_AT_RS * (tau / (tau**2 + 1)) ** 2 * total / 2


def _truncated_mass(r: Array, f: Array, tau: float) -> Array:
    """The projected mass within r scale radii, up to a factor, for tau = r_trunc / Rs."""
    import numexpr

    return numexpr.evaluate(
        "(tau**2 - 1 + 2 * r**2) * f + pi * (tau - root)"
        " + (tau**2 - 1) * (log_tau + root / tau * log(r / (tau + root)))",
        {"r": r, "f": f, "root": np.sqrt(tau**2 + r * r), "tau": tau}
        | {"pi": math.pi, "log_tau": math.log(tau)},
    )


def _in_scale_radii(dx: Array, dy: Array, Rs: float, core: float) -> tuple[Array, Array, Array]:
    """The two offsets from a halo's centre and the radius, all in units of Rs.

    The radius is at least `core`, so that the density is uniform within it, as in lenstronomy.
    """
    u, v = dx / max(Rs, SMALLEST_LENGTH), dy / max(Rs, SMALLEST_LENGTH)
    return u, v, np.maximum(np.sqrt(u * u + v * v), core)


def _nfw_f(r: Array) -> Array:
    """F(r) = arcsech(r) / sqrt(1 - r²), continued beyond r = 1, in forms that are precise there."""
    root = np.maximum(np.sqrt(np.abs((1 - r) * (1 + r))), 1e-100)
    return np.where(r < 1, np.log1p((np.abs(1 - r) + root) / r), np.arctan(root)) / root


def _arcsec_squared(r: Array) -> Array:
    """The square of the inverse secant of r, which is negative below r = 1."""
    return (r * r - 1) * _nfw_f(r) ** 2
