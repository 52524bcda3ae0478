"""Lensing potentials ψ in square arcseconds, with lenstronomy's constants. ∇ψ is the deflection."""

import math
from collections.abc import Callable

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.profiles.mass import (
    NFW_AT_RS,
    SMALLEST_LENGTH,
    Deflection,
    epl,
    in_scale_radii,
    multipole,
    nfw_f,
    shear,
    shear_gamma_psi,
)
from slit_hpc.profiles.multipoles import ELLIPTICAL_MULTIPOLE, elliptical_multipole
from slit_hpc.profiles.registry import lookup, potential_of


def potential_function(profile: str) -> Callable[..., Array]:
    """The potential of a mass profile. A plugin that was registered without one is refused."""
    if profile == ELLIPTICAL_MULTIPOLE:
        return _elliptical_multipole
    if (function := lookup("mass", profile).potential) is None:
        raise InputError(
            f"time delays need the potential of the mass profile {profile}; give "
            "register_mass_profile one, as potential="
        )
    return function


def _outwards(x: Array, y: Array, alpha: Deflection, x0: float, y0: float) -> Array:
    """r · α, which is n ψ for a potential that grows as rⁿ (Euler's theorem)."""
    return (x - x0) * alpha[0] + (y - y0) * alpha[1]


@potential_of("EPL", "PEMD", "SIE", "SIS")
def _power_law(
    x: Array, y: Array, gamma: float = 2.0, e1: float = 0.0, e2: float = 0.0, **values: float
) -> Array:
    if gamma == 3:  # all its mass lies at the centre
        return _point_mass(x, y, **values)
    alpha = epl(x, y, gamma=gamma, e1=e1, e2=e2, **values)
    return _outwards(x, y, alpha, values["center_x"], values["center_y"]) / (3 - gamma)


@potential_of("POINT_MASS")
def _point_mass(x: Array, y: Array, theta_E: float, center_x: float, center_y: float) -> Array:
    return theta_E**2 * np.log(np.hypot(x - center_x, y - center_y))


@potential_of("SHEAR")
def _shear(x: Array, y: Array, **values: float) -> Array:
    return _outwards(x, y, shear(x, y, **values), values["ra_0"], values["dec_0"]) / 2


@potential_of("SHEAR_GAMMA_PSI")
def _shear_gamma_psi(x: Array, y: Array, **values: float) -> Array:
    alpha = shear_gamma_psi(x, y, **values)
    return _outwards(x, y, alpha, values["ra_0"], values["dec_0"]) / 2


@potential_of("CONVERGENCE")
def _convergence(x: Array, y: Array, kappa: float, ra_0: float, dec_0: float) -> Array:
    return kappa * ((x - ra_0) ** 2 + (y - dec_0) ** 2) / 2


@potential_of("MULTIPOLE")
def _multipole(x: Array, y: Array, m: int, **values: float) -> Array:
    alpha = multipole(x, y, m, **values)
    return _outwards(x, y, alpha, values["center_x"], values["center_y"])


def _elliptical_multipole(x: Array, y: Array, m: float, **values: float) -> Array:
    """Its deflection is linear in ln r, so its mean from the centre to r is that at r / e."""
    x0, y0 = values["center_x"], values["center_y"]
    inner = x0 + (x - x0) / math.e, y0 + (y - y0) / math.e
    return _outwards(x, y, elliptical_multipole(inner[0], inner[1], int(m), **values), x0, y0)


@potential_of("NFW")
def _nfw(x: Array, y: Array, Rs: float, alpha_Rs: float, center_x: float, center_y: float) -> Array:
    r = in_scale_radii(x - center_x, y - center_y, Rs, core=1e-6)[2]
    return Rs * alpha_Rs / NFW_AT_RS * (np.log(r / 2) ** 2 + _arcsec_squared(r)) / 2


@potential_of("TNFW")
def _truncated_nfw(
    x: Array, y: Array, Rs: float, alpha_Rs: float, r_trunc: float, center_x: float, center_y: float
) -> Array:
    """Baltz, Marshall & Oguri (2009), Appendix A."""
    r = in_scale_radii(x - center_x, y - center_y, Rs, core=1e-3)[2]
    tau = max(r_trunc, SMALLEST_LENGTH) / max(Rs, SMALLEST_LENGTH)
    root, excess, log_tau = np.hypot(tau, r), tau**2 - 1, math.log(tau)
    log_ratio = np.log(r / (tau + root))
    total = (
        2 * math.pi * (tau - root + tau * np.log(tau + root))
        + excess * (2 * root / tau * log_ratio + log_ratio**2 + _arcsec_squared(r))
        + 4 * (r * r - 1) * nfw_f(r)
        + 2 * (excess * log_tau - tau**2 - 1) * np.log(r)
        - excess * log_tau * math.log(4 * tau)
        - 2 * math.log(tau / 2)
        + 2 * tau * (tau - math.pi) * math.log(2 * tau)
    )
    return Rs * alpha_Rs / NFW_AT_RS * (tau / (tau**2 + 1)) ** 2 * total / 2


def _arcsec_squared(r: Array) -> Array:
    """arcsec(r)², which is negative below r = 1."""
    return (r * r - 1) * nfw_f(r) ** 2
