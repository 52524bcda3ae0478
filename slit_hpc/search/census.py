"""From the views of a lens to its field: the main galaxy, and every other object with its light."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from slit_hpc.fit.light.galaxy_shape import Galaxy, fit_galaxies, in_another_band
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.field import Field, flux_of
from slit_hpc.search.objects import FieldObject, find_peaks, fit_objects, level_at
from slit_hpc.search.scene import Scene
from slit_hpc.search.stars import is_star
from slit_hpc.search.view import smoothed

Overrules = Sequence[tuple[float, float, str]]

_ROUNDS = 3  # of finding objects, and fitting the brightest as galaxies
_LEAST_GALAXY = 200.0  # the χ² that an object must gain for its wings to matter
_MOST_HIDDEN = 2  # objects on the arcs; more are the knots of a source that the clumps misfit
_GLARE_RADIUS = 8.0  # widths of the PSF, within which a star's spikes and rings are bright
_GLARE_SHARE = 0.05  # the most of a star's light that one of those holds
_DIFFUSE = 6.0  # pixels: light that is smooth on this scale is no arc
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
        bright = with_galaxies(bright, galaxies, views)
        small = _small_objects(bands, bright, centre, overrules)
        more = _bright_among(observations[0], bands, small, bright) if main else []
        if not more or round_ == _ROUNDS - 1:
            break
        starts = [*galaxies[0], *(galaxy_start(bands[0], new) for new in more)]
        bright += more
    return _field(observations[0], bands, [*bright, *small], centre, overrules)


def second_census(
    observations: Sequence[Observation],
    scene: Scene,
    settled: Array,
    hidden: Sequence[FieldObject],
    overrules: Overrules,
) -> Field:
    """The field once more, with its galaxies fitted beside the scene's arcs.

    The objects that `settled` marks are subtracted as the main galaxy is, so that faint arcs show
    in their wings. The `hidden` objects, which lie on the arcs, join those that are found.
    """
    field, views = scene.field, [arcs.view for arcs in scene.field.arcs]
    chosen = [
        *np.flatnonzero(settled),
        *np.flatnonzero(field.is_galaxy & scene.foreground & ~settled),
    ]
    galaxies = refit_beside(scene, chosen, [view.mask for view in views])
    count = int(settled.sum())
    bright = with_galaxies([field.objects[n] for n in chosen], galaxies, views)
    bright[:count] = [replace(item, is_settled=True) for item in bright[:count]]
    bands = [arcs_of(v, fitted[: 1 + count]) for v, fitted in zip(views, galaxies, strict=True)]
    small = _small_objects(bands, bright, field.centre, overrules)
    return _field(observations[0], bands, [*bright, *small, *hidden], field.centre, overrules)


def hidden_objects(scene: Scene) -> list[FieldObject]:
    """The objects that stand out on a scene's arcs, which blend with them in the image itself."""
    bands, residuals = scene.field.arcs, scene.residuals()
    peaks = [
        peak
        for peak in find_peaks(bands, residuals, SEARCH.hidden_object)
        if any(
            Picture(light / arcs.noise, arcs.view.grid)(*np.c_[list(peak)])[0] > 1
            for arcs, light in zip(bands, scene.arcs, strict=True)
        )
    ]
    objects = fit_objects(bands, residuals, peaks[:_MOST_HIDDEN])
    return [item for item in objects if item.stretch(scene.field.centre) < SEARCH.arc_stretch]


def refit_beside(scene: Scene, chosen: Sequence[int], masks: Sequence[Array]) -> list[list[Galaxy]]:
    """The main galaxy and the `chosen` objects in each band, fitted beside all of a scene's light.

    Only the pixels of `masks` are used.
    """
    field, views = scene.field, []
    for n, (arcs, mask) in enumerate(zip(field.arcs, masks, strict=True)):
        amplitudes = np.where(field.settled, 1, scene.amplitudes[n])
        amplitudes[list(chosen)] = 0
        others = sum(a * item.images[n] for a, item in zip(amplitudes, field.objects, strict=True))
        views.append(replace(arcs.view, image=arcs.view.image - scene.arcs[n] - others, mask=mask))
    starts = [
        item.galaxies[0] if item.galaxies else galaxy_start(field.arcs[0], item)
        for item in (field.objects[n] for n in chosen)
    ]
    return fit_in_bands(views, [field.galaxy, *starts] if field.galaxy else starts)


def _field(
    observation: Observation,
    bands: Sequence[Arcs],
    objects: Sequence[FieldObject],
    centre: Point,
    overrules: Overrules,
) -> Field:
    """The field of these objects, without the diffuse light that is left around them.

    Such light is a galaxy's envelope or an uneven sky, which a large source could otherwise fit.
    """
    flat = []
    for n, arcs in enumerate(bands):
        left = arcs.left(_without(arcs, objects, n))
        flat.append(arcs.less(smoothed(left, np.square(arcs.weight, dtype=float), _DIFFUSE)))
    stars = [item for item in objects if is_star(observation, item.centre)]
    objects = [replace(o, is_star=o in stars or _is_glare(o, stars, bands[0])) for o in objects]
    for x, y, role in overrules:
        index = int(np.argmin([math.dist(item.centre, (x, y)) for item in objects]))
        objects[index] = replace(objects[index], overrule=role)
    return Field(flat, objects, bands[0].galaxy.centre if bands[0].galaxy else centre)


def _without(arcs: Arcs, objects: Sequence[FieldObject], band: int) -> Array:
    return arcs.image - sum(item.images[band] for item in objects if not item.is_settled)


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
    objects: Sequence[FieldObject],
    galaxies: Sequence[Sequence[Galaxy]],
    views: Sequence[Observation],
) -> list[FieldObject]:
    """The objects with GALAXY profiles as their light, which follow the main one in each view."""
    return [
        replace(
            item,
            galaxies=tuple(fitted[n] for fitted in galaxies),
            images=tuple(g[n].light(view) for g, view in zip(galaxies, views, strict=True)),
        )
        for n, item in enumerate(objects, start=1)
    ]


def galaxy_start(arcs: Arcs, item: FieldObject) -> Galaxy:
    """An unfitted GALAXY for an object. A galaxy's size goes roughly as the root of its light."""
    widest = max(3 * item.size, 2 * arcs.blur)
    if main := arcs.galaxy:
        ratio = flux_of(arcs, item.images[0], item.centre) / flux_of(
            arcs, arcs.lights[0], main.centre
        )
        widest = max(widest, 0.7 * main.values["sigma_max"] * math.sqrt(min(ratio, 1)))
    return Galaxy.at(item.centre, widest)


def _small_objects(
    bands: Sequence[Arcs], bright: Sequence[FieldObject], centre: Point, overrules: Overrules
) -> list[FieldObject]:
    """The objects that are left once the `bright` ones are subtracted.

    A place that the user has named gets an object, unless one lies there already.
    """
    plain = [_without(arcs, bright, n) for n, arcs in enumerate(bands)]
    images = [arcs.left(image) for arcs, image in zip(bands, plain, strict=True)]
    same = _SAME_OBJECT * bands[0].blur
    peaks = [
        peak
        for peak in find_peaks(bands, images, SEARCH.faintest_object)
        if all(math.dist(peak, item.centre) > same + item.size for item in bright)
        # The departures that mimic a bright ring leave ghosts beside it.
        and level_at(bands, plain, peak) > SEARCH.faintest_object / 2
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


def _is_glare(item: FieldObject, stars: Sequence[FieldObject], arcs: Arcs) -> bool:
    """Whether an object may be a spike or a ring of one of the `stars`, which no model has."""
    flux = item.images[0].sum()
    return any(
        math.dist(item.centre, star.centre) < _GLARE_RADIUS * arcs.blur
        and flux < _GLARE_SHARE * star.images[0].sum()
        for star in stars
    )


def _bright_among(
    observation: Observation,
    bands: Sequence[Arcs],
    objects: Sequence[FieldObject],
    known: Sequence[FieldObject],
) -> list[FieldObject]:
    """The objects whose wings matter, brightest first, as far as the `known` ones leave room."""
    arcs = bands[0]
    assert arcs.galaxy
    centre = arcs.galaxy.centre
    least = SEARCH.least_galaxy_light * flux_of(arcs, arcs.lights[0], centre)
    chosen = [
        item
        for item in objects
        if item.images[0].sum() > least
        and np.square(item.images[0] * arcs.weight).sum() > _LEAST_GALAXY
        and item.stretch(centre) < SEARCH.arc_stretch
    ]
    stars = [item for item in (*known, *chosen) if is_star(observation, item.centre)]
    chosen = [item for item in chosen if not _is_glare(item, stars, arcs)]
    return sorted(chosen, key=lambda o: -o.images[0].sum())[: SEARCH.most_galaxies - len(known)]
