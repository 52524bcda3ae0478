"""The Einstein radius of a whole lens, whatever its profiles."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # which loads optimize on first use

from slit_hpc.model.arrays import Array
from slit_hpc.model.parameters import Setting
from slit_hpc.profiles.lens import trace


def einstein_radius(mass: Sequence[Setting]) -> float:
    """The outermost circle about the main deflector whose mean convergence is 1; NaN if none.

    By Gauss's theorem, that mean is the circle's mean radial deflection over its radius.
    """
    main = max(mass, key=lambda s: s.values.get("theta_E", s.values.get("alpha_Rs", -1.0)))
    x0, y0 = main.values.get("center_x", 0.0), main.values.get("center_y", 0.0)
    angle = (np.arange(180) + 0.5) * np.pi / 90
    cos, sin = np.cos(angle), np.sin(angle)

    def deficit(radius: Array | float) -> Array:
        x, y = trace(mass, x0 + np.outer(radius, cos).ravel(), y0 + np.outer(radius, sin).ravel())
        return (x.reshape(-1, len(angle)) * cos + y.reshape(-1, len(angle)) * sin).mean(axis=1)

    radii = np.geomspace(0.01, 300, 40)
    critical = np.flatnonzero(deficit(radii) < 0)
    if not len(critical) or critical[-1] == len(radii) - 1:
        return math.nan
    inner, outer = radii[critical[-1] : critical[-1] + 2]
    return scipy.optimize.brentq(lambda r: deficit(r)[0], inner, outer, xtol=1e-8)
