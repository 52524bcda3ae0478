"""The regions of an image that are fitted. They hold all the arcs, and few other pixels.

The fewer pixels there are, the quicker each proposal is.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid, Point
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.view import radii, smoothed, view_of

# In θ_E: the radius of the circle that is always fitted, and that of the furthest lensed light.
_RADII = 1.55, 2.6
_MULTIPLY_IMAGED = 2.1  # in θ_E: light beyond this has no other image, and only an arc's is fitted
_MARGIN = 3  # pixels of the view, or PSF widths, of sky around the lensed light
_ARC_SIZE = 0.6  # of the main circle's radius: a larger patch of light curves around the lens
_NEARLY_ROUND = 0.9  # an axis ratio that saves too little to be worth an ellipse
_BUMP = 1.5  # light that rises again by this factor is another object


class Oval(NamedTuple):
    """An ellipse or a circle, in arcseconds."""

    centre: Point
    major: float  # semi-axes
    minor: float
    angle: float = 0.0  # degrees from +x towards +y

    @classmethod
    def circle(cls, centre: Point, radius: float) -> "Oval":
        """The circle of that centre and radius."""
        return cls(centre, radius, radius)

    def holds(self, x: Array, y: Array, margin: float) -> Array:
        """Whether each place lies inside the oval, by at least `margin` arcseconds."""
        z = (x + 1j * y - complex(*self.centre)) * np.exp(-1j * math.radians(self.angle))
        major, minor = (max(axis - margin, 1e-9) for axis in (self.major, self.minor))
        return np.hypot(z.real / major, z.imag / minor) <= 1


def footprint(arcs: Arcs, ring: Oval, model: Array, lensed: Array) -> list[Oval]:
    """The ovals to fit: one around the lens and its arcs, and a circle for each distant patch.

    `ring` is the Einstein ring, and `model` the source's image on the view. `lensed` marks the
    pixels whose objects are images of the source.
    """
    grid, centre, theta_E = arcs.view.grid, ring.centre, ring.major
    margin, distance = _MARGIN * max(arcs.pixel, arcs.blur / 2), radii(grid, centre)
    least, most = np.multiply(_RADII, theta_E).tolist()
    least = max(least, theta_E + margin)
    lit = lensed | (model > np.maximum(arcs.noise, 0.1 * model.max()))
    outside, count = ndimage.label(
        lit & (distance > least - margin) & (distance < most), np.ones((3, 3))
    )
    patches, around = [], [np.array([least - margin + 0j])]
    for number in range(1, count + 1):
        x, y = (c[outside == number] for c in grid.coordinates())
        middle = float(x.min() + x.max()) / 2, float(y.min() + y.max()) / 2
        size = float(np.hypot(x - middle[0], y - middle[1]).max()) + margin
        if size > _ARC_SIZE * least:
            z = x + 1j * y - complex(*centre)
            around.append(z * np.minimum(_MULTIPLY_IMAGED * theta_E / np.abs(z), 1))
        else:
            patches.append(Oval.circle(middle, size))
    major, minor, angle = _tightest(np.concatenate(around), least - margin)
    main = Oval(centre, major + margin, minor + margin, angle)
    return [main, *(p for p in patches if reach([p], centre) > main.minor + arcs.pixel)]


def with_whole_arcs(
    ovals: list[Oval], arcs: Arcs, ring: Oval, model: Array, observation: Observation
) -> list[Oval]:
    """The ovals, with one more for each part of an arc that they would cut off.

    A source that is large or far off the axis shines beyond the pixels that are multiply imaged.
    Without that light its size and flux come out too small, and its grid cuts through it.
    """
    margin = _MARGIN * max(arcs.pixel, arcs.blur / 2)
    centre, theta_E = ring.centre, ring.major
    lit = _arcs_light(arcs, model, centre, theta_E)
    if lit[[0, -1]].any() or lit[:, [0, -1]].any():  # it runs out of the view that was searched
        view = view_of(
            observation,
            centre,
            max(SEARCH.furthest_arc * theta_E, SEARCH.field_radius),
            arcs.pixel,
        )
        model, masked = (
            Picture(values, arcs.view.grid)(*view.grid.coordinates())
            for values in (model, 1.0 - arcs.view.mask)
        )
        arcs = Arcs(replace(view, mask=view.mask & (masked < 0.5)), arcs.galaxies, arcs.sky)
        lit = _arcs_light(arcs, model, centre, theta_E)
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
    """A mask of the pixels whose light falls off from the model's arcs without a break."""
    light = smoothed(arcs.image, arcs.view.mask, 1.0) * arcs.view.mask
    level = np.maximum(SEARCH.arc_level * arcs.noise, SEARCH.arc_level_of_peak * model.max())
    light = light * (
        (light > level) & (radii(arcs.view.grid, centre) < SEARCH.furthest_arc * theta_E)
    )
    # Each pixel gets the brightness of the faintest one on its best path from an arc's ridge.
    reached, grown = np.zeros(light.shape), light * (model > model.max() / 2)
    while not np.array_equal(reached, grown):
        reached, grown = grown, np.minimum(ndimage.grey_dilation(grown, 3), light)
    return (reached > 0) & (light < _BUMP * reached)


def reach(ovals: list[Oval], centre: Point) -> float:
    """The furthest that any of the ovals gets from `centre`, or a little more, in arcseconds."""
    return max(math.dist(oval.centre, centre) + oval.major for oval in ovals)


def inside(ovals: Sequence[Oval], grid: PixelGrid) -> Array:
    """True for each pixel of a grid that lies within any of the ovals."""
    held = (oval.holds(*grid.coordinates(), 0) for oval in ovals)
    return reduce(np.logical_or, held, np.zeros(grid.shape, bool))


def _tightest(points: Array, least: float) -> tuple[float, float, float]:
    """The smallest ellipse about 0 that holds the complex `points` and a circle of radius `least`.

    It is given by its two semi-axes, and its angle in degrees.
    """
    furthest = max(float(np.abs(points).max()), least)
    best = furthest, furthest, 0.0
    for angle in range(0, 180, 5):
        turned = points * np.exp(-1j * math.radians(angle))
        for major in furthest * np.linspace(1.01, 1.2, 5):
            minor = max(
                (np.abs(turned.imag) / np.sqrt(1 - (turned.real / major) ** 2)).max(), least
            )
            if major * minor < min(best[0] * best[1], _NEARLY_ROUND * furthest**2):
                best = float(major), float(minor), float(angle)
    return best
