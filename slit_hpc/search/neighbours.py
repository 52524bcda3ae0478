"""Objects beside the lens galaxy, found by sep (Barbary 2016), and tested against the lens.

An object is a neighbour if the lens would give it other images that should show and do not, or if
it lands far from the source.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sep
from scipy import ndimage
from scipy.spatial import KDTree

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.compact_fit import CompactFit, isothermal_lens

_THRESHOLD = 2.5  # σ of the smoothed image, down to which an object is followed
_BLEND = 0.02  # of an object's flux, for a peak in it to count as another
_LEAST_CONTRAST = 0.4  # over the galaxy's light: what is fainter is the galaxy's own structure
_STRETCH = 1.3  # the factor by which a second source's arc is more stretched than this source's
_SAME_RING = 0.15  # the share by which the radii of two arcs of one ring may differ
# The share of an object's light that the model must explain, or of its counter-image that must
# show, for it to be lensed.
_EXPLAINED = 0.35
_TESTABLE = 4.0  # the signal-to-noise of a counter-image whose absence would be noticed
# The signal-to-noise that such a counter-image needs if the object lands on the source, and so has
# the benefit of the doubt.
_SURELY_TESTABLE = 12.0
_NEAR_SOURCE = 0.3  # of θ_E: an object that lands this near a clump lands on the source
_PART_OF_SOURCE = 0.7  # of θ_E: an untestable object that lands this near counts as lensed
_WINGS = 3.0  # an object's mask reaches so many times its rms size


@dataclass(frozen=True, eq=False)
class Neighbour:
    """An object that is no image of the source."""

    centre: Point
    flux: float
    size: float  # rms along its major axis, in arcseconds
    pixels: Array  # a mask on the view, which includes its wings
    is_arc: bool  # whether it is stretched around the lens


def find_neighbours(arcs: Arcs, fit: CompactFit) -> tuple[list[Neighbour], Array]:
    """The neighbours, brightest first, and the pixels of the objects that are lensed."""
    objects = _Objects(arcs, fit)
    neighbours, lensed, doubtful = [], np.zeros(arcs.image.shape, bool), []
    for candidate, segment in objects.detect():
        verdict = objects.is_lensed(segment)
        if verdict is None:
            doubtful.append((candidate, segment))
        elif verdict:
            lensed |= segment
        elif objects.contrast(segment) > _LEAST_CONTRAST or candidate.is_arc:
            neighbours.append(candidate)
    # A second source makes a ring of its own, so one of its arcs gives the others away.
    rings = [objects.radius(n.centre) for n in (*neighbours, *(n for n, _ in doubtful)) if n.is_arc]
    for candidate, segment in doubtful:
        if any(abs(objects.radius(candidate.centre) / ring - 1) < _SAME_RING for ring in rings):
            neighbours.append(candidate)
        elif objects.offset(segment) < _PART_OF_SOURCE:
            lensed |= segment
        elif objects.contrast(segment) > _LEAST_CONTRAST:
            neighbours.append(candidate)
    return sorted(neighbours, key=lambda neighbour: -neighbour.flux), lensed


class _Objects:
    """A view under one lens, without its galaxy and that galaxy's departures."""

    def __init__(self, arcs: Arcs, fit: CompactFit) -> None:
        self._arcs, self._fit, self._mask = arcs, fit, arcs.view.mask
        self._residual = arcs.data - fit.white
        left = arcs.left(self._residual) / np.where(self._mask, arcs.weight, np.inf)
        self._image = (fit.image + left) * self._mask
        self._beta = np.column_stack(isothermal_lens(fit.lens_vector).trace(arcs.x, arcs.y))

    def detect(self) -> Iterator[tuple[Neighbour, Array]]:
        """Yield each significant object, and a mask of its pixels."""
        arcs, white = self._arcs, np.ascontiguousarray(self._image / self._arcs.noise)
        offsets = np.arange(-3, 4) / max(arcs.blur / arcs.pixel / 2.355, 1.0)
        sep.set_extract_pixstack(max(4 * white.size, 300_000))
        entries, numbers = sep.extract(
            white,
            _THRESHOLD,
            err=np.ones(white.shape),
            filter_kernel=np.exp(-0.5 * (offsets**2 + offsets[:, None] ** 2)),
            deblend_cont=_BLEND,
            segmentation_map=True,
        )
        for number, entry in enumerate(entries, start=1):
            segment = (numbers == number) & self._mask
            if white[segment].sum() > SEARCH.faintest_neighbour * math.sqrt(segment.sum()):
                yield self._described(entry, segment), segment

    def is_lensed(self, pixels: Array) -> bool | None:
        """Whether an object's other images are there, or None if they would be too faint."""
        arcs, light = self._arcs, np.maximum(self._image[pixels], 0)
        if self._fit.image[pixels] @ light > _EXPLAINED * (light @ light):
            return True
        # Lensing keeps surface brightness, so pixels that see the same source must be as bright.
        distance, nearest = KDTree(self._beta[pixels.ravel()]).query(self._beta)
        excess = np.maximum(light - self._fit.image[pixels], 0)
        elsewhere = (distance < 0.7 * arcs.pixel) & ~ndimage.binary_dilation(
            pixels, iterations=3
        ).ravel()
        others = arcs.blurred(excess[nearest] * elsewhere)
        # The lens is rough, and may misplace them by a pixel.
        shifts = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
        white = arcs.whiten(np.array([np.roll(others, shift, (0, 1)) for shift in shifts]))
        expected = float(np.linalg.norm(white[0]))
        if self.offset(pixels) < _NEAR_SOURCE and expected < _SURELY_TESTABLE:
            return True
        if expected < _TESTABLE:
            return None
        return bool((white @ self._residual).max() > _EXPLAINED * expected**2)

    def offset(self, segment: Array) -> float:
        """The distance from where an object lands to the nearest clump, in units of θ_E."""
        weights = np.maximum(self._image[segment], 0) ** 2
        landing = np.average(self._beta[segment.ravel()], axis=0, weights=weights)
        return min(math.dist(landing, clump[:2]) for clump in self._fit.clumps) / self._fit.theta_E

    def contrast(self, segment: Array) -> float:
        """An object's peak brightness over that of the galaxies' light there."""
        peak = np.argmax(self._image[segment])
        return float(self._image[segment][peak] / max(self._arcs.light[segment][peak], 1e-30))

    def radius(self, place: Point) -> float:
        """The arcseconds from the lens's centre to a place."""
        return math.dist(place, self._fit.lens_vector[3:5])

    def _described(self, entry: np.void, segment: Array) -> Neighbour:
        arcs, (x0, y0) = self._arcs, self._fit.lens_vector[3:5]
        grid, pixels = arcs.view.grid, ndimage.binary_dilation(segment, iterations=2)
        x, y = map(float, grid.to_sky(entry["x"], entry["y"]))
        outwards, size = complex(x - x0, y - y0), float(entry["a"]) * arcs.pixel
        along = complex(*grid.matrix @ [math.cos(entry["theta"]), math.sin(entry["theta"])])
        is_tangential = abs((along * outwards.conjugate()).real) < 0.35 * abs(along * outwards)
        # An arc of another source lies outside the ring, and is more stretched than this source
        # would be there.
        outside = abs(outwards) / self._fit.theta_E
        stretch = _STRETCH * max(outside / max(outside - 1, 1e-3), 2)
        is_arc = bool(
            is_tangential and entry["a"] > stretch * entry["b"] and size > 0.1 * abs(outwards)
        )
        if not is_arc:
            sep.mask_ellipse(pixels, *(entry[key] for key in ("x", "y", "a", "b", "theta")), _WINGS)
        return Neighbour((x, y), float(arcs.image[pixels].sum()), size, pixels, is_arc)
