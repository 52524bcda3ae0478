"""Where the pixels that are fitted lie. Few of them keep a proposal quick."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.compact_fit import CompactFit
from slit_hpc.search.lens_finder import FIELD
from slit_hpc.search.view import radii, smoothed, view_of

_RADII = 1.55, 2.6  # in θ_E: of the circle that is always fitted, and of the furthest lensed light
_MULTIPLE = 2.1  # in θ_E: light beyond this has no other image, and only an arc's is fitted
_MARGIN = 3  # pixels of the view, or PSF widths, of sky around the lensed light
_ARC = 0.6  # of that circle's radius: a larger patch of light curves around the lens
_ROUND = 0.9  # an axis ratio that saves too little to be worth an ellipse
# In σ of a pixel, and as a share of the arcs' peak: light that no mask may cut through.
_BRIGHT = 2.5, 0.04
_FURTHEST = 4.0  # in θ_E, to which an arc is followed
_BUMP = 1.5  # light that rises again by this factor is another object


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

    def holds(self, x: Array, y: Array, margin: float) -> Array:
        """Whether each place lies inside it, by at least that many arcseconds."""
        z = (x + 1j * y - complex(*self.centre)) * np.exp(-1j * math.radians(self.angle))
        major, minor = (max(axis - margin, 1e-9) for axis in (self.major, self.minor))
        return np.hypot(z.real / major, z.imag / minor) <= 1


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


def with_whole_arcs(
    ovals: list[Oval], arcs: Arcs, fit: CompactFit, seen: Observation
) -> list[Oval]:
    """The ovals, with one more for each part of an arc that they would cut off.

    A source that is large or far off the axis shines beyond the pixels that are multiply imaged.
    Without that light its size and flux come out too small, and its grid cuts through it.
    """
    margin = _MARGIN * max(arcs.pixel, arcs.blur / 2)
    centre = float(fit.lens[3]), float(fit.lens[4])
    lit = _arcs_light(arcs, fit.image, centre, fit.theta_E)
    if lit[[0, -1]].any() or lit[:, [0, -1]].any():  # it runs out of the view that was searched
        view = view_of(seen, centre, max(_FURTHEST * fit.theta_E, FIELD), arcs.pixel)
        model, masked = (
            Picture(values, arcs.view.grid)(*view.grid.coordinates())
            for values in (fit.image, 1.0 - arcs.view.mask)
        )
        arcs = Arcs(replace(view, mask=view.mask & (masked < 0.5)), arcs.galaxies, arcs.sky)
        lit = _arcs_light(arcs, model, centre, fit.theta_E)
    x, y = arcs.view.grid.coordinates()
    is_held = np.any([oval.holds(x, y, margin / 3) for oval in ovals], axis=0)
    parts, count = ndimage.label(ndimage.binary_dilation(lit & ~is_held, iterations=_MARGIN))
    added = []
    for number in range(1, count + 1):
        z = (x + 1j * y)[(parts == number) & lit & ~is_held]
        middle = complex(z.real.min() + z.real.max(), z.imag.min() + z.imag.max()) / 2
        major, minor, angle = _tightest(z - middle, arcs.pixel)
        added.append(Oval((middle.real, middle.imag), major + margin, minor + margin, angle))
    return [*ovals, *added]


def _arcs_light(arcs: Arcs, model: Array, centre: Point, theta_E: float) -> Array:
    """The pixels whose light falls off from the model's arcs without a break."""
    light = smoothed(arcs.image, arcs.view.mask, 1.0) * arcs.view.mask
    level = np.maximum(_BRIGHT[0] * arcs.noise, _BRIGHT[1] * model.max())
    light = light * ((light > level) & (radii(arcs.view.grid, centre) < _FURTHEST * theta_E))
    # Each pixel gets the brightness of the faintest one on its best path from an arc's ridge.
    reached, grown = np.zeros(light.shape), light * (model > model.max() / 2)
    while not np.array_equal(reached, grown):
        reached, grown = grown, np.minimum(ndimage.grey_dilation(grown, 3), light)
    return (reached > 0) & (light < _BUMP * reached)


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
