"""The mass of a galaxy as a power law: each profile's deflection and lensing potential.

x, y, the centre and the deflection are in arcseconds. The potential ψ is in square arcseconds, and
has lenstronomy's additive constant. The package's docstring says how to add a profile.
"""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.profiles.deflection import Deflection, radial_product
from slit_hpc.profiles.ellipse import ellipse
from slit_hpc.profiles.power_law import deflection
from slit_hpc.profiles.registry import ELLIPTICITY, POSITIVE, potential_of, profile

# The profiles whose `theta_E` is their Einstein radius. With a core, say, it is only a strength.
POWER_LAWS = ("EPL", "PEMD", "SIE", "SIS", "POINT_MASS")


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
    """The deflection of an elliptical power law, which is lenstronomy's EPL or PEMD.

        κ = ½ (3 - gamma) (theta_E / R)^(gamma - 1)

    R is the geometric mean of a contour's semi-axes, and `theta_E` is the Einstein radius in
    arcseconds. The density in three dimensions falls as r^-gamma. `e1` and `e2` give the contours'
    axis ratio and angle, as the module `ellipse` defines them.
    """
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
    """The deflection of a singular isothermal ellipsoid, which is lenstronomy's SIE.

        κ = theta_E / 2R

    It is `epl` with gamma = 2. `theta_E` is the Einstein radius in arcseconds.
    """
    return epl(x, y, theta_E, 2.0, e1, e2, center_x, center_y)


@profile("SIS", limits={"theta_E": POSITIVE})
def sis(
    x: Array, y: Array, theta_E: float, center_x: float = 0.0, center_y: float = 0.0
) -> Deflection:
    """The deflection of a singular isothermal sphere, which is lenstronomy's SIS.

    At every radius it has the length `theta_E`, the Einstein radius in arcseconds.
    """
    return epl(x, y, theta_E, 2.0, 0.0, 0.0, center_x, center_y)


@potential_of("EPL", "PEMD", "SIE", "SIS")
def _power_law_potential(
    x: Array, y: Array, gamma: float = 2.0, e1: float = 0.0, e2: float = 0.0, **values: float
) -> Array:
    """The potential of a power law, ψ = r · α / (3 - gamma)."""
    if gamma == 3:  # all its mass lies at the centre
        return _point_mass_potential(x, y, **values)
    alpha = epl(x, y, gamma=gamma, e1=e1, e2=e2, **values)
    return radial_product(x, y, alpha, values["center_x"], values["center_y"]) / (3 - gamma)


@profile("POINT_MASS", limits={"theta_E": POSITIVE})
def point_mass(
    x: Array, y: Array, theta_E: float, center_x: float = 0.0, center_y: float = 0.0
) -> Deflection:
    """The deflection of a point mass, which is lenstronomy's POINT_MASS.

        α = theta_E² / r

    `theta_E` is the Einstein radius in arcseconds.
    """
    return epl(x, y, theta_E, 3.0, 0.0, 0.0, center_x, center_y)


@potential_of("POINT_MASS")
def _point_mass_potential(
    x: Array, y: Array, theta_E: float, center_x: float, center_y: float
) -> Array:
    """The potential of a point mass, ψ = theta_E² ln r."""
    return theta_E**2 * np.log(np.hypot(x - center_x, y - center_y))
