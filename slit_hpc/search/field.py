"""The field of a lens: the arcs of each band, the objects in them, and what each role costs.

All scenes of one field are compared on one cost, in units of χ². A foreground object explains its
own light, so without a price every piece of an arc would be one. The price stands for the chance
that such an object lies there, and for the lens's handicap in fitting it with a few clumps.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.inversion.amplitudes import non_negative_solution
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.objects import FieldObject

RIDGE = 1e-5  # on the Gram matrix of unit images, whose products are in single precision

_APERTURE = 25  # pixels of a view, within which fluxes are compared; wings trade with the sky
_WINDOW_STEP = 1.12  # the factor between the sizes of the windows on which lenses are fitted
_COLOUR_SD = 0.15  # in ln flux ratio: the scatter in colour of the galaxies of one group


def flux_of(arcs: Arcs, image: Array, centre: Point) -> float:
    """The flux of a model image near its centre, which is never quite 0."""
    near = np.hypot(arcs.x - centre[0], arcs.y - centre[1]) < _APERTURE * arcs.pixel
    return max(float(image[near].sum()), 1e-9 * float(np.median(arcs.noise)))


class Window:
    """The circle of one band that a lens of some size can light.

    `rows` holds flat, whitened images on it: the galaxy's departures, then the objects, and then
    the data. The departures are already marginalised in the last two kinds.
    """

    def __init__(self, band: "FieldBand", centre: Point, reach: float) -> None:
        arcs = self.arcs = band.arcs
        self.band, self.slices = band, arcs.window(centre, reach)
        self.x, self.y = arcs.x[self.slices].ravel(), arcs.y[self.slices].ravel()
        stack = np.concatenate([arcs.departures.reshape(-1, *arcs.image.shape), band.pulls])
        self.rows = stack[(..., *self.slices)].reshape(len(stack), -1)
        self.inside = (np.hypot(arcs.x - centre[0], arcs.y - centre[1]) < reach)[self.slices]
        self.weight, self.patterns = arcs.weight[self.slices] * self.inside, len(arcs.departures)


class FieldBand:
    """One band's objects and data. `gram` holds their products, with the data's last."""

    def __init__(self, arcs: Arcs, images: Sequence[Array]) -> None:
        stack = np.array([*images, arcs.image])
        self.arcs, self.pulls = arcs, arcs.pull(stack)
        white = (stack * arcs.weight).reshape(len(stack), -1)
        gram = white @ self.pulls.reshape(len(stack), -1).T
        self.gram = (gram + gram.T) / 2


class Field:
    """The `bands` of one lens and their `objects`, around the main deflector's `centre`.

    Attributes:
        must_be_image: True for each object that the user has called an image of the source.
        must_be_foreground: True for each that has another role from the user, or is a known galaxy.
        gains: The χ² that each object gains as foreground light.
        prices: What it costs to call each object foreground light.
        distances: The arcseconds from the centre to each object.
        is_galaxy: True for each object that has a GALAXY profile.
        shares: The Einstein radius that each object's light implies, over the main deflector's.
    """

    def __init__(
        self, bands: Sequence[Arcs], objects: Sequence[FieldObject], centre: Point
    ) -> None:
        self.objects, self.centre, self.arcs = tuple(objects), centre, tuple(bands)
        self.settled = np.array([item.is_settled for item in objects], bool)
        is_named = np.array([bool(item.overrule) for item in objects], bool)
        self.must_be_image = np.array([item.overrule == "image" for item in objects], bool)
        self.must_be_foreground = (is_named & ~self.must_be_image) | self.settled
        self.bands = [
            FieldBand(arcs, [item.images[n] * (not item.is_settled) for item in objects])
            for n, arcs in enumerate(bands)
        ]
        self.pixel, self.blur = min(a.pixel for a in bands), min(a.blur for a in bands)
        self.gains = sum((np.diag(band.gram)[:-1] for band in self.bands), np.zeros(len(objects)))
        self.prices = np.array(list(map(self._price, objects, self.gains)))
        self.shares = np.array([self._share(item) for item in objects])
        self.distances = np.array([math.dist(item.centre, centre) for item in objects])
        self.is_galaxy = np.array([bool(item.galaxies) for item in objects], bool)
        self._may_deflect = self.shares**2 > SEARCH.least_deflector_light
        self._may_deflect &= np.array([self._may_be_a_galaxy(item) for item in objects], bool)
        self._windows: dict[int, list[Window]] = {}

    @property
    def galaxy(self) -> Galaxy | None:
        """The main deflector's galaxy in the first band, or None if the image shows none."""
        return self.arcs[0].galaxy

    def bending(self, ring: float) -> Array:
        """The deflection that each object's light implies on a ring, beyond what a shear can mimic.

        It is in units of the least that matters, and 0 for an object that can have no mass.
        """
        nearness = np.minimum(ring / np.maximum(self.distances, 1e-3), 1)
        return self._may_deflect * self.shares * nearness**3 / SEARCH.perturbing_deflection

    def windows(self, reach: float) -> list[Window]:
        """A window on each band that reaches at least `reach` arcseconds from the centre."""
        widest = max(arcs.pixel * max(arcs.image.shape) for arcs in self.arcs)
        step = math.ceil(math.log(min(reach, widest) / self.pixel, _WINDOW_STEP))
        if step not in self._windows:
            reach = self.pixel * _WINDOW_STEP**step
            self._windows[step] = [Window(band, self.centre, reach) for band in self.bands]
        return self._windows[step]

    @cached_property
    def unlensed(self) -> tuple[Array, float]:
        """Which objects are foreground light if there is no lens, and the cost of that scene."""
        foreground = (self.gains > self.prices) | self.must_be_foreground
        foreground &= ~self.must_be_image
        cost, used = float(self.prices[foreground].sum()), np.flatnonzero(foreground)
        for band in self.bands:
            gram, target = band.gram[np.ix_(used, used)], band.gram[used, -1]
            cost -= float(non_negative_solution(gram, target, RIDGE) @ target)
        return foreground, cost

    def _may_be_a_galaxy(self, item: FieldObject) -> bool:
        is_arc = not item.galaxies and item.stretch(self.centre) > SEARCH.arc_stretch
        return not (item.is_star or item.overrule or is_arc)

    def _price(self, item: FieldObject, gain: float) -> float:
        arc = np.clip(item.stretch(self.centre) / (1.5 * SEARCH.arc_stretch), 0, 1)
        share = SEARCH.round_object_share + arc * (SEARCH.arc_share - SEARCH.round_object_share)
        share *= 1 - self._colour_match(item) / 2
        return SEARCH.object_price + share * gain / math.sqrt(1 + gain / SEARCH.bright_object)

    def _colour_match(self, item: FieldObject) -> float:
        """From 0 to 1, how well an object has the main galaxy's colour. It is 0 for one band."""
        if not (self.galaxy and self.arcs[1:]):
            return 0.0
        ratios = [
            flux_of(arcs, image, item.centre) / flux_of(arcs, arcs.lights[0], self.centre)
            for arcs, image in zip(self.arcs, item.images, strict=True)
        ]
        return math.exp(-0.5 * np.var(np.log(ratios)) / _COLOUR_SD**2)

    def _share(self, item: FieldObject) -> float:
        """An object's θ_E over the main galaxy's, as the root of their ratio in light.

        That is how isothermal galaxies scale (Faber & Jackson 1976).
        """
        if not self.galaxy:
            return 0.0
        arcs = self.arcs[0]
        main = flux_of(arcs, arcs.lights[0], self.centre)
        return math.sqrt(flux_of(arcs, item.images[0], item.centre) / main)
