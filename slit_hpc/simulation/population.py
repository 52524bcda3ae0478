"""Random lens galaxies like those of SLACS, and where a source lies behind them."""

import cmath
import math

import numpy as np
from numpy.random import Generator

from slit_hpc.errors import InputError
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.ellipse import ellipticity
from slit_hpc.profiles.lens import Lens

_AXIS_RATIOS = {"double": (0.65, 0.95), "quad": (0.55, 0.8), "ring": (0.8, 0.97)}
# The range of the source's distance from the lens's centre, in units of θ_E.
_OFFSETS = {"double": (0.2, 0.45), "quad": (0.02, 0.2), "ring": (0.0, 0.04)}
_MAX_MAGNIFICATION = 20  # which keeps the source's centre clear of the caustic


def draw_lens(
    profile: str, configuration: str, theta_E: float, rng: Generator
) -> tuple[Lens, tuple[float, float]]:
    """Draw a galaxy with shear, and a source position (arcsec) that gives the configuration."""
    for _ in range(1000):
        lens = _draw_mass(profile, _AXIS_RATIOS[configuration], theta_E, rng)
        galaxy = lens.deflectors[0].values
        beta = complex(galaxy["center_x"], galaxy["center_y"])
        beta += _polar(theta_E * rng.uniform(*_OFFSETS[configuration]), rng)
        mu = lens.images(beta.real, beta.imag, 2.5 * theta_E).magnification
        wanted = 2 if configuration == "double" else 4
        if configuration == "ring" or (len(mu) == wanted and np.abs(mu).max() < _MAX_MAGNIFICATION):
            return lens, (beta.real, beta.imag)
    raise InputError(f"found no {configuration} with theta_E = {theta_E:g}")


def draw_lens_light(galaxy: ComponentValues, rng: Generator) -> ComponentValues:
    """Draw a Sérsic ellipse whose centre and shape roughly follow those of the mass `galaxy`."""
    mass = galaxy.values
    values = {
        "R_sersic": mass["theta_E"] * rng.uniform(0.6, 1.3),
        "n_sersic": rng.uniform(2.5, 4.5),
        **{k: 0.8 * mass[k] + rng.normal(0, 0.02) for k in ("e1", "e2")},
        **{k: mass[k] + rng.normal(0, 0.01) for k in ("center_x", "center_y")},
    }
    return ComponentValues("lens_light0", "SERSIC_ELLIPSE", values)


def _draw_mass(
    profile: str, axis_ratios: tuple[float, float], theta_E: float, rng: Generator
) -> Lens:
    e1, e2 = ellipticity(rng.uniform(*axis_ratios), rng.uniform(0, math.pi))
    center_x, center_y = rng.uniform(-0.06, 0.06, 2).tolist()
    slope, shear = rng.uniform(1.8, 2.25), _polar(rng.uniform(0.01, 0.07), rng)
    values = {"theta_E": theta_E, "e1": e1, "e2": e2, "center_x": center_x, "center_y": center_y}
    galaxy = ComponentValues(
        "mass0", profile, values | ({"gamma": slope} if profile == "EPL" else {})
    )
    return Lens(
        (galaxy, ComponentValues("mass1", "SHEAR", {"gamma1": shear.real, "gamma2": shear.imag}))
    )


def _polar(modulus: float, rng: Generator) -> complex:
    return cmath.rect(modulus, rng.uniform(0, 2 * math.pi))
