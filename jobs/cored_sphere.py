"""A plugin: the job own_profile.toml names this file, and every rank runs it."""

import numpy as np

import slit_hpc


def cored_sphere(x, y, theta_E, core, center_x=0.0, center_y=0.0):
    """The deflection of an isothermal sphere with a core, in arcseconds."""
    dx, dy = x - center_x, y - center_y
    strength = theta_E / (np.sqrt(dx**2 + dy**2 + core**2) + core)
    return strength * dx, strength * dy


slit_hpc.register_mass_profile("CORED_SPHERE", cored_sphere, limits={"core": (1e-3, np.inf)})
