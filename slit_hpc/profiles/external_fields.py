"""Uniform shear and convergence from mass outside the lens: deflections and lensing potentials.

x, y and the deflection are in arcseconds, and so is the point (`ra_0`, `dec_0`), at which the
deflection and the potential are zero. The potential ψ is in square arcseconds.
"""

import math

from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.profiles.deflection import Deflection, radial_product
from slit_hpc.profiles.registry import POSITIVE, potential_of, profile

SHEARS = ("SHEAR", "SHEAR_GAMMA_PSI")
EXTERNAL_FIELDS = (*SHEARS, "CONVERGENCE")


@profile("SHEAR")
def shear(
    x: Array, y: Array, gamma1: float, gamma2: float, ra_0: float = 0.0, dec_0: float = 0.0
) -> Deflection:
    """The deflection of a uniform shear, which is lenstronomy's SHEAR.

        α = (gamma1 dx + gamma2 dy, gamma2 dx - gamma1 dy),    dx = x - ra_0,    dy = y - dec_0

    The shear's components `gamma1` and `gamma2` have no unit.
    """
    return _shear(x, y, float(gamma1), float(gamma2), float(ra_0), float(dec_0))


@kernel
def _shear(x: Array, y: Array, gamma1: float, gamma2: float, x0: float, y0: float) -> Deflection:
    return gamma1 * (x - x0) + gamma2 * (y - y0), gamma2 * (x - x0) - gamma1 * (y - y0)


@potential_of("SHEAR")
def _shear_potential(x: Array, y: Array, **values: float) -> Array:
    """The potential of a uniform shear, ψ = ½ gamma1 (dx² - dy²) + gamma2 dx dy."""
    return radial_product(x, y, shear(x, y, **values), values["ra_0"], values["dec_0"]) / 2


@profile("SHEAR_GAMMA_PSI", limits={"gamma_ext": POSITIVE}, periods={"psi_ext": math.pi})
def shear_gamma_psi(
    x: Array, y: Array, gamma_ext: float, psi_ext: float, ra_0: float = 0.0, dec_0: float = 0.0
) -> Deflection:
    """The deflection of a uniform shear in polar form, which is lenstronomy's SHEAR_GAMMA_PSI.

        gamma1 = gamma_ext cos(2 psi_ext),    gamma2 = gamma_ext sin(2 psi_ext)

    The strength `gamma_ext` has no unit, and the angle `psi_ext` is in radians from the x axis.
    """
    gamma1, gamma2 = gamma_ext * math.cos(2 * psi_ext), gamma_ext * math.sin(2 * psi_ext)
    return shear(x, y, gamma1, gamma2, ra_0, dec_0)


@potential_of("SHEAR_GAMMA_PSI")
def _shear_gamma_psi_potential(x: Array, y: Array, **values: float) -> Array:
    alpha = shear_gamma_psi(x, y, **values)
    return radial_product(x, y, alpha, values["ra_0"], values["dec_0"]) / 2


@profile("CONVERGENCE")
def convergence(
    x: Array, y: Array, kappa: float, ra_0: float = 0.0, dec_0: float = 0.0
) -> Deflection:
    """The deflection α = kappa r of a uniform sheet, which is lenstronomy's CONVERGENCE.

    `kappa` is the sheet's surface density in units of the critical density.
    """
    return kappa * (x - ra_0), kappa * (y - dec_0)


@potential_of("CONVERGENCE")
def _convergence_potential(x: Array, y: Array, kappa: float, ra_0: float, dec_0: float) -> Array:
    return kappa * ((x - ra_0) ** 2 + (y - dec_0) ** 2) / 2
