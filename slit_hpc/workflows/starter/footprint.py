"""Where the pixels that are fitted lie. Few of them keep a proposal quick."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.workflows.starter.arcs import Arcs
from slit_hpc.workflows.starter.compact_fit import CompactFit
from slit_hpc.workflows.starter.view import Point, radii

_RADII = 1.55, 2.6  # in θ_E: of the circle that is always fitted, and of the furthest lensed light
_MULTIPLE = 2.1  # in θ_E: light beyond this has no other image, and says nothing of the mass
_MARGIN = 3  # pixels of the view, or PSF widths, of sky around the lensed light
_ARC = 0.6  # of that circle's radius: a larger patch of light curves around the lens
_ROUND = 0.9  # an axis ratio that saves too little to be worth an ellipse


class Oval(NamedTuple):
    """An ellipse or a circle, in arcseconds."""

    centre: Point
    major: float  # semi-axes
    minor: float
    angle: float = 0.0  # degrees from +x towards +y

    @classmethod
    def circle(cls, centre: Point, radius: float) -> "Oval":
        """A round one."""
        return cls(centre, radius, radius)


def footprint(arcs: Arcs, fit: CompactFit, lensed: Array) -> list[Oval]:
    """One around the lens and its arcs, and a circle for each patch of light far outside them."""
    grid, centre = arcs.view.grid, (float(fit.lens[3]), float(fit.lens[4]))
    margin, distance = _MARGIN * max(arcs.pixel, arcs.blur / 2), radii(grid, centre)
    least, most = np.multiply(_RADII, fit.theta_E).tolist()
    least = max(least, fit.theta_E + margin)
    lit = lensed | (fit.image > np.maximum(arcs.noise, 0.1 * fit.image.max()))
    outside, count = ndimage.label(
        lit & (distance > least - margin) & (distance < most), np.ones((3, 3))
    )
    patches, around = [], [np.array([least - margin + 0j])]
    for number in range(1, count + 1):
        x, y = (c[outside == number] for c in grid.coordinates())
        middle = float(x.min() + x.max()) / 2, float(y.min() + y.max()) / 2
        size = float(np.hypot(x - middle[0], y - middle[1]).max()) + margin
        if size > _ARC * least:
            z = x + 1j * y - complex(*centre)
            around.append(z * np.minimum(_MULTIPLE * fit.theta_E / np.abs(z), 1))
        else:
            patches.append(Oval.circle(middle, size))
    major, minor, angle = _tightest(np.concatenate(around), least - margin)
    main = Oval(centre, major + margin, minor + margin, angle)
    return [main, *(p for p in patches if reach([p], centre) > main.minor + arcs.pixel)]


def reach(ovals: list[Oval], centre: Point) -> float:
    """The furthest that any of them gets from a point, or a little more."""
    return max(math.dist(oval.centre, centre) + oval.major for oval in ovals)


def _tightest(points: Array, least: float) -> tuple[float, float, float]:
    """The smallest ellipse about 0 that holds complex points, and a circle of radius `least`."""
    furthest = max(float(np.abs(points).max()), least)
    best = furthest, furthest, 0.0
    for angle in range(0, 180, 5):
        turned = points * np.exp(-1j * math.radians(angle))
        for major in furthest * np.linspace(1.01, 1.2, 5):
            minor = max(
                (np.abs(turned.imag) / np.sqrt(1 - (turned.real / major) ** 2)).max(), least
            )
            if major * minor < min(best[0] * best[1], _ROUND * furthest**2):
                best = float(major), float(minor), float(angle)
    return best
