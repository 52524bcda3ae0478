"""From the views of a lens to its field: the main galaxy, and every other object with its light."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from slit_hpc.fit.light.galaxy_shape import Galaxy, fit_galaxies, in_another_band
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.field import Field, flux_of
from slit_hpc.search.objects import FieldObject, find_peaks, fit_objects
from slit_hpc.search.stars import is_star
from slit_hpc.search.view import smoothed

Overrules = Sequence[tuple[float, float, str]]

_ROUNDS = 3  # of finding objects, and fitting the brightest as galaxies
_LEAST_GALAXY = 200.0  # the χ² that an object must gain for its wings to matter
_ARC_STRETCH = 0.25  # an object that is more stretched around the lens is fitted as a clump alone
_SAME_OBJECT = 1.5  # widths of the PSF, within which two peaks are one object


def take_census(
    observations: Sequence[Observation],
    views: Sequence[Observation],
    centre: Point,
    main: Galaxy | None,
    overrules: Overrules = (),
) -> Field:
    """Find and fit the objects around `centre`, where the `main` galaxy lies if there is one.

    Objects that are bright and not stretched like arcs are fitted as GALAXY profiles together with
    the main one, as their wings would otherwise distort it.
    """
    bright: list[FieldObject] = []
    starts = [main] if main else []
    for round_ in range(_ROUNDS):
        galaxies = fit_in_bands(views, starts)
        bands = [arcs_of(view, fitted[:1]) for view, fitted in zip(views, galaxies, strict=True)]
        bright = [
            with_galaxies(old, [fitted[n] for fitted in galaxies], views)
            for n, old in enumerate(bright, start=1)
        ]
        small = _small_objects(bands, bright, centre, overrules)
        more = _bright_among(bands, small)[: SEARCH.most_galaxies - len(bright)] if main else []
        if not more or round_ == _ROUNDS - 1:
            break
        starts = [*galaxies[0], *(galaxy_start(bands[0], new) for new in more)]
        bright += more
    objects = [
        replace(item, is_star=is_star(observations[0], item.centre)) for item in (*bright, *small)
    ]
    for x, y, role in overrules:
        index = min(range(len(objects)), key=lambda n: math.dist(objects[n].centre, (x, y)))
        objects[index] = replace(objects[index], overrule=role)
    return Field(bands, objects, bands[0].galaxy.centre if bands[0].galaxy else centre)


def fit_in_bands(views: Sequence[Observation], starts: Sequence[Galaxy]) -> list[list[Galaxy]]:
    """The galaxies as they are fitted in each view. The first view leads."""
    if not starts:
        return [[] for _ in views]
    first = fit_galaxies(views[0], starts)
    return [first, *(in_another_band(view, first) for view in views[1:])]


def arcs_of(view: Observation, galaxies: Sequence[Galaxy]) -> Arcs:
    """A view less the `galaxies`, and less the sky, which is measured here if there are none."""
    if galaxies:
        return Arcs(view, galaxies, galaxies[0].sky)
    return Arcs(view, [], float(np.percentile(smoothed(view.image, view.mask, 2)[view.mask], 25)))


def with_galaxies(
    item: FieldObject, galaxies: Sequence[Galaxy], views: Sequence[Observation]
) -> FieldObject:
    """The object with those GALAXY profiles as its light, one for each view."""
    images = (galaxy.light(view) for galaxy, view in zip(galaxies, views, strict=True))
    return replace(item, galaxies=tuple(galaxies), images=tuple(images))


def galaxy_start(arcs: Arcs, item: FieldObject) -> Galaxy:
    """An unfitted GALAXY for an object. A galaxy's size goes roughly as the root of its light."""
    widest = max(3 * item.size, 2 * arcs.blur)
    if main := arcs.galaxy:
        ratio = flux_of(arcs, item.images[0], item.centre) / flux_of(arcs, arcs.light, main.centre)
        widest = max(widest, 0.7 * main.values["sigma_max"] * math.sqrt(min(ratio, 1)))
    return Galaxy.at(item.centre, widest)


def _small_objects(
    bands: Sequence[Arcs], bright: Sequence[FieldObject], centre: Point, overrules: Overrules
) -> list[FieldObject]:
    """The objects that are left once the `bright` ones are subtracted.

    A place that the user has named gets an object, unless one lies there already.
    """
    images: list[Array] = [
        arcs.left(arcs.image - sum(item.images[n] for item in bright))
        for n, arcs in enumerate(bands)
    ]
    same = _SAME_OBJECT * bands[0].blur
    peaks = [
        peak
        for peak in find_peaks(bands, images, SEARCH.faintest_object)
        if all(math.dist(peak, item.centre) > same + item.size for item in bright)
    ]
    # Far objects must not crowd out the pieces of the arcs.
    reach = bands[0].pixel * max(bands[0].image.shape) / 3
    ranks = {p: n * (1 + (math.dist(p, centre) / reach) ** 2) for n, p in enumerate(peaks)}
    kept = sorted(peaks, key=ranks.__getitem__)[: round(1.5 * SEARCH.most_objects)]
    peaks, named = [peak for peak in peaks if peak in kept], []
    for x, y, _ in overrules:
        if all(math.dist((x, y), item.centre) > 2 * same + item.size for item in bright):
            near = (peak for peak in peaks if math.dist((x, y), peak) < 2 * same)
            named.append(min(near, key=lambda peak: math.dist((x, y), peak), default=(x, y)))
    others = (peak for peak in peaks if peak not in named)
    return fit_objects(bands, images, [*named, *others], len(named))


def _bright_among(bands: Sequence[Arcs], objects: Sequence[FieldObject]) -> list[FieldObject]:
    """The objects that may be galaxies whose wings matter, brightest first."""
    arcs = bands[0]
    assert arcs.galaxy
    centre = arcs.galaxy.centre
    least = SEARCH.least_galaxy_light * flux_of(arcs, arcs.light, centre)
    chosen = [
        item
        for item in objects
        if item.images[0].sum() > least
        and np.square(item.images[0] * arcs.weight).sum() > _LEAST_GALAXY
        and item.stretch(centre) < _ARC_STRETCH
    ]
    return sorted(chosen, key=lambda item: -item.images[0].sum())
