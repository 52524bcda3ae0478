"""The Einstein radius of a whole lens, whatever its profiles."""

import math

import numpy as np
import scipy  # which loads optimize on first use

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.profiles.images import Trace


def critical_circle(trace: Trace, centre: Point) -> float:
    """The radius of the outermost circle about `centre` whose mean convergence is 1, or NaN.

    The radius is in arcseconds. By Gauss's theorem, the mean convergence within a circle is the
    mean radial deflection on it, over its radius.
    """
    angle = (np.arange(180) + 0.5) * np.pi / 90
    (x0, y0), cos, sin = centre, np.cos(angle), np.sin(angle)

    def deficit(radius: Array | float) -> Array:
        x, y = trace(x0 + np.outer(radius, cos).ravel(), y0 + np.outer(radius, sin).ravel())
        return (x.reshape(-1, len(angle)) * cos + y.reshape(-1, len(angle)) * sin).mean(axis=1)

    radii = np.geomspace(0.01, 300, 40)
    critical = np.flatnonzero(deficit(radii) < 0)
    if not len(critical) or critical[-1] == len(radii) - 1:
        return math.nan
    inner, outer = radii[critical[-1] : critical[-1] + 2]
    return scipy.optimize.brentq(lambda r: deficit(r)[0], inner, outer, xtol=1e-8)
