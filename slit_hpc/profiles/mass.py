"""Deflection angles in arcseconds. To add a profile, add a decorated function to this file.

Its potential goes into `potentials.py`.
"""

import math

import numpy as np

from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.profiles.ellipse import ellipse
from slit_hpc.profiles.power_law import deflection
from slit_hpc.profiles.registry import ELLIPTICITY, POSITIVE, profile

Deflection = tuple[Array, Array]

NFW_AT_RS = 1 + math.log(0.5)  # the dimensionless projected mass within Rs
SMALLEST_LENGTH = 1e-7  # arcseconds: lets a prior on a scale radius reach down to 0


@profile("EPL", "PEMD", limits={"theta_E": POSITIVE, "gamma": (1.0, 3.0), **ELLIPTICITY})
def epl(
    x: Array,
    y: Array,
    theta_E: float,
    gamma: float,
    e1: float,
    e2: float,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Deflection:
    """The elliptical power law, whose density falls as r^-gamma."""
    return deflection(x, y, theta_E, gamma - 1, ellipse(e1, e2, center_x, center_y))


@profile("SIE", limits={"theta_E": POSITIVE, **ELLIPTICITY})
def sie(
    x: Array,
    y: Array,
    theta_E: float,
    e1: float,
    e2: float,
    center_x: float = 0.0,
    center_y: float = 0.0,
) -> Deflection:
    """The singular isothermal ellipsoid."""
    return epl(x, y, theta_E, 2.0, e1, e2, center_x, center_y)


@profile("SIS", limits={"theta_E": POSITIVE})
def sis(
    x: Array, y: Array, theta_E: float, center_x: float = 0.0, center_y: float = 0.0
) -> Deflection:
    """The singular isothermal sphere."""
    return epl(x, y, theta_E, 2.0, 0.0, 0.0, center_x, center_y)


@profile("POINT_MASS", limits={"theta_E": POSITIVE})
def point_mass(
    x: Array, y: Array, theta_E: float, center_x: float = 0.0, center_y: float = 0.0
) -> Deflection:
    """alpha = theta_E² / r."""
    return epl(x, y, theta_E, 3.0, 0.0, 0.0, center_x, center_y)


@profile("SHEAR")
def shear(
    x: Array, y: Array, gamma1: float, gamma2: float, ra_0: float = 0.0, dec_0: float = 0.0
) -> Deflection:
    """A uniform shear that deflects nothing at (ra_0, dec_0)."""
    return _shear(x, y, float(gamma1), float(gamma2), float(ra_0), float(dec_0))


@kernel
def _shear(x: Array, y: Array, gamma1: float, gamma2: float, x0: float, y0: float) -> Deflection:
    return gamma1 * (x - x0) + gamma2 * (y - y0), gamma2 * (x - x0) - gamma1 * (y - y0)


@profile("SHEAR_GAMMA_PSI", limits={"gamma_ext": POSITIVE}, periods={"psi_ext": math.pi})
def shear_gamma_psi(
    x: Array, y: Array, gamma_ext: float, psi_ext: float, ra_0: float = 0.0, dec_0: float = 0.0
) -> Deflection:
    """A uniform shear by its strength and its angle in radians."""
    gamma1, gamma2 = gamma_ext * math.cos(2 * psi_ext), gamma_ext * math.sin(2 * psi_ext)
    return shear(x, y, gamma1, gamma2, ra_0, dec_0)


@profile("CONVERGENCE")
def convergence(
    x: Array, y: Array, kappa: float, ra_0: float = 0.0, dec_0: float = 0.0
) -> Deflection:
    """A uniform sheet of mass."""
    return kappa * (x - ra_0), kappa * (y - dec_0)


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
    """An isothermal multipole, with the convergence a_m cos(m (phi - phi_m)) / 2r."""
    phi = np.arctan2(y - center_y, x - center_x)
    radial = a_m / (1 - m * m) * np.cos(m * (phi - phi_m))
    tangential = -m * a_m / (1 - m * m) * np.sin(m * (phi - phi_m))
    cos, sin = np.cos(phi), np.sin(phi)
    return radial * cos - tangential * sin, radial * sin + tangential * cos


@profile("NFW", limits={"Rs": POSITIVE})
def nfw(
    x: Array, y: Array, Rs: float, alpha_Rs: float, center_x: float = 0.0, center_y: float = 0.0
) -> Deflection:
    """The spherical NFW halo (Bartelmann 1996), which deflects by alpha_Rs at the radius Rs."""
    u, v, r = in_scale_radii(x - center_x, y - center_y, Rs, core=1e-6)
    scale = alpha_Rs / NFW_AT_RS * (np.log(r / 2) + nfw_f(r)) / (r * r)
    return scale * u, scale * v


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
    """The NFW density times r_trunc² / (r² + r_trunc²) (Baltz, Marshall & Oguri 2009)."""
    u, v, r = in_scale_radii(x - center_x, y - center_y, Rs, core=1e-3)
    tau = max(r_trunc, SMALLEST_LENGTH) / max(Rs, SMALLEST_LENGTH)
    enclosed = _truncated_mass(r, nfw_f(r), tau)
    scale = alpha_Rs / NFW_AT_RS * (tau / (tau**2 + 1)) ** 2 * enclosed / (r * r)
    return scale * u, scale * v


def _truncated_mass(r: Array, f: Array, tau: float) -> Array:
    import numexpr

    return numexpr.evaluate(
        "(tau**2 - 1 + 2 * r**2) * f + pi * (tau - root)"
        " + (tau**2 - 1) * (log_tau + root / tau * log(r / (tau + root)))",
        {"r": r, "f": f, "root": np.sqrt(tau**2 + r * r), "tau": tau}
        | {"pi": math.pi, "log_tau": math.log(tau)},
    )


def in_scale_radii(dx: Array, dy: Array, Rs: float, core: float) -> tuple[Array, Array, Array]:
    """Offsets and radius over Rs. As in lenstronomy, the density is uniform within `core`."""
    u, v = dx / max(Rs, SMALLEST_LENGTH), dy / max(Rs, SMALLEST_LENGTH)
    return u, v, np.maximum(np.sqrt(u * u + v * v), core)


def nfw_f(r: Array) -> Array:
    """arcsech(r) / sqrt(1 - r²), continued beyond r = 1, in forms that keep their digits there."""
    root = np.maximum(np.sqrt(np.abs((1 - r) * (1 + r))), 1e-100)
    return np.where(r < 1, np.log1p((np.abs(1 - r) + root) / r), np.arctan(root)) / root
