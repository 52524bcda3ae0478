"""What raw images of a lensed quasar show. Its images give the lens, so none is searched for."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from slit_hpc.data.spelling import spelt_option
from slit_hpc.errors import InputError
from slit_hpc.fit.light.rough_points import PointFit, RoughPoints
from slit_hpc.fit.progress import say
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.job_tables import SceneObject
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.profiles.lens import Lens
from slit_hpc.search.casting import Casting
from slit_hpc.search.cleaning import cleaned
from slit_hpc.search.clumps import new_clump
from slit_hpc.search.cosmic_rays import Hits, sharp_pixels
from slit_hpc.search.field import Field
from slit_hpc.search.first_look import on_whole, split_roles, with_overrule
from slit_hpc.search.footprint import Oval
from slit_hpc.search.lens_finder import LensFinder
from slit_hpc.search.look import FirstLook, Hints
from slit_hpc.search.quasar_points import (
    brightest_first,
    find_points,
    lens_of,
    near_lens,
    pointlike,
    quasar_among,
)
from slit_hpc.search.scene import Scene
from slit_hpc.search.scene_search import search_scenes
from slit_hpc.search.view import cut, radii, significance, smoothed, view_of

log = logging.getLogger(__name__)

_QUASAR_MISFIT = 0.25  # the share of its light that counts as noise, until its PSF is fitted
_VIEW_PIXELS = 40  # from the centre to the edge of a view
_GALAXY_RANGE = 0.6  # of θ_E: how far the galaxy may lie from where the images put it
_HOST_SIZE = 0.08  # of θ_E: the σ from which the host's fit starts
_HOST_REACH = 1.3  # arcseconds beyond the ring that are fitted: a few of a host's half-light radii
_STEPS = 6  # of the fit of a scene that has gained a mass
_LANDING_SD = 0.005  # of θ_E: how closely an isothermal lens brings real images together
_UNMASKED_RADIUS = 1.0  # widths of the PSF around each image, which are never masked
_FITTED_RADIUS = 4.0  # widths of the PSF around each image, which are fitted
_CORE_CLEARANCE = 1.5  # widths of the PSF between an image and the galaxy's masked core
_CLEAR_OBJECT = 100.0  # the χ² from which an object stands clear of a quasar's glare
_PSF_FEATURE = 0.25  # the share of an image's flux that an error of the PSF can put beside it
# A further point gets a warning above this share of the faintest image's flux, and this sharpness.
_FURTHER_POINT = 0.1, 0.4


def no_quasar(points: RoughPoints) -> InputError:
    """The error to raise for an image whose peaks, `points`, hold no lensed quasar."""
    count = int(np.count_nonzero(pointlike(points)))
    how_many = "no peak is" if not count else f"{count} of its peaks {'are' if count > 1 else 'is'}"
    quasar, sampling, centre, radius = map(
        spelt_option, ("quasar", "psf_supersampling", "center", "theta_e")
    )
    return InputError(
        f"{quasar}: no two or four bright point images lie around the centre ({how_many} about as "
        f"narrow as the PSF). For a lensed galaxy, leave out {quasar}. Otherwise check the PSF and "
        f"{sampling}, or give {centre} and {radius}"
    )


def quasar_look(observations: Sequence[Observation], hints: Hints) -> list[FirstLook]:
    """Find a quasar's images, its lens and the pixels to fit, and return a look at each band.

    The observations must be aligned, and the first should show the quasar best. InputError is
    raised if no two or four points can be its images.
    """
    expected = hints.centre or observations[0].grid.centre
    near = near_lens(observations[0], expected, hints.theta_E)
    say(log, "looking for the quasar's images")
    points = find_points(near)
    if not (chosen := quasar_among(near, points, expected, hints.roles)):
        raise no_quasar(points)
    chosen = brightest_first(points, chosen)
    images = points.only(chosen)
    main = lens_of(near, images, None).lens.deflectors[0].values
    centre, theta_E = (main["center_x"], main["center_y"]), main["theta_E"]
    reach = min(
        max(3.5 * theta_E, SEARCH.field_radius / 2), max(SEARCH.field_radius, 2.5 * theta_E)
    )
    parts, windows = zip(*(cut(band, centre, 1.2 * reach) for band in observations), strict=True)
    cutouts = [
        _without_points(replace(part, effective_psf=band.effective_psf), images.positions)
        for part, band in zip(parts, observations, strict=True)
    ]
    say(log, "found %d images; fitting the galaxies and the host", len(chosen))
    hits = [Hits.around(band, sharp_pixels(band), centre) for band in cutouts]
    clean = [
        h.left_out(band) if h.are_many else band for band, h in zip(cutouts, hits, strict=True)
    ]
    view = view_of(hits[0].left_out(cutouts[0]), centre, reach, reach / _VIEW_PIXELS)
    peak = None if hints.lens_light is False else _galaxy(view, centre, images)
    peak = peak or (centre if hints.lens_light else None)
    of_galaxy, overrules = split_roles(hints, peak, cutouts[0])
    peak = peak if of_galaxy in (None, "deflector") else None
    finder = LensFinder(clean, peak or centre, bool(peak), overrules)
    casting, scene = _scene(finder.casting(reach, (theta_E / 2, 2 * theta_E)), near, images)
    looks = _with_satellites(casting, scene, cleaned(scene, (), cutouts, hits))
    looks = with_overrule(looks, of_galaxy)
    record = replace(
        looks[0].record,
        score=round(float(np.min(images.cores / images.errors) ** 2), 1),
        warnings=tuple(_warnings(points, chosen, looks[0])),
    )
    places = images.positions.tolist()
    objects = (SceneObject(x, y, "image", 2 * psf_width(near)) for x, y in places)
    record = replace(record, objects=(*record.objects, *objects))
    looks = [
        _with_points(replace(look, record=record), band, images.positions)
        for look, band in zip(looks, cutouts, strict=True)
    ]
    return [on_whole(*band) for band in zip(looks, observations, windows, strict=True)]


class _QuasarCasting(Casting):
    """The mass models for a quasar, which hold no halo.

    A few points and a compact host cannot tell one from the main galaxy's own mass and shear.
    """

    def _with_halo(self, scene: Scene) -> None:
        return None


def _scene(casting: Casting, near: Observation, images: RoughPoints) -> tuple[Casting, Scene]:
    """The casting whose lenses must bring a quasar's `images` together, and its best scene.

    Faint light beside those images is a flaw of the PSF or a part of the host, and no object.
    """
    field, places = casting.field, images.positions
    objects = []
    for item, gain in zip(field.objects, field.gains, strict=True):
        gap = np.linalg.norm(places - item.centre, axis=1).min() / psf_width(near)
        if item.overrule or gap > (_UNMASKED_RADIUS if gain > _CLEAR_OBJECT else _FITTED_RADIUS):
            objects.append(item)
    field, start = Field(field.arcs, objects, field.centre), lens_of(near, images, field.galaxy)
    ring = float(start.theta[0])
    casting = _QuasarCasting(field, casting.radii, partial(_scatter, places, ring))
    masses, clumps = casting.masses(ring), new_clump(start.source, _HOST_SIZE * ring)[None]
    theta = np.append(start.theta, masses.space.start[start.theta.size :])
    scene = Scene(field, masses, theta, clumps, field.unlensed[0], ring).hopeful()
    return casting, next(iter(search_scenes(casting, [scene], effort=0)), scene)


def _with_satellites(casting: Casting, scene: Scene, looks: list[FirstLook]) -> list[FirstLook]:
    """The looks with a mass on each clear, round galaxy within the ring, however faint.

    A quasar's images are placed to milliarcseconds, so they feel a mass that arcs would not. The
    light of such a galaxy stays masked, as a model of it would wander off into the host's.
    """
    field, record = scene.field, looks[0].record
    galaxies = {(o.x, o.y) for o in record.objects if o.role == "foreground"}
    satellites = {
        item.centre: index
        for index, item in enumerate(field.objects)
        if item.centre in galaxies
        and not item.overrule
        and field.distances[index] < scene.ring
        and field.gains[index] > _CLEAR_OBJECT
        and item.stretch(field.centre) < SEARCH.arc_stretch
    }
    if not satellites:
        return looks
    companions = {*scene.masses.companions, *satellites.values()}
    scene = casting.with_masses(scene, companions, has_halo=False).fitted(_STEPS)
    objects = (
        replace(o, role="deflector") if (o.x, o.y) in satellites else o for o in record.objects
    )
    record = replace(record, objects=tuple(objects))
    return [
        replace(look, masses=scene.masses.for_job(scene.theta), record=record) for look in looks
    ]


def _scatter(places: Array, ring: float, lens: Lens) -> Array:
    """How far from their mean a quasar's images land, in σ of a simple lens's error."""
    beta = np.array(lens.trace(*places.T))
    return (beta - beta.mean(axis=1, keepdims=True)).ravel() / (_LANDING_SD * ring)


def _without_points(observation: Observation, positions: Array) -> Observation:
    """The observation less a rough fit of points at `positions`, with its noise raised there."""
    fit = PointFit(observation)
    light = fit.light(fit.fitted(positions, 2))
    noise = np.hypot(observation.noise, _QUASAR_MISFIT * ndimage.maximum_filter(np.abs(light), 3))
    return replace(observation, image=observation.image - light, noise=noise)


def _galaxy(view: Observation, centre: Point, images: RoughPoints) -> Point | None:
    """The lens galaxy's peak: the most significant between the quasar's images, if there is one."""
    width, weight = psf_width(view) / view.grid.pixel_scale, view.mask / view.noise**2
    detail = view.image - smoothed(view.image, weight, 3 * width)
    level = significance(detail / view.noise * view.mask, max(width / 1.5, 1.0))
    theta_E = np.linalg.norm(images.positions - centre, axis=1).mean()
    middle = images.positions.mean(axis=0) if len(images.positions) == 2 else centre
    inside = radii(view.grid, centre) < _GALAXY_RANGE * theta_E
    inside |= radii(view.grid, (middle[0], middle[1])) < _GALAXY_RANGE * theta_E
    peaks = inside & (level == ndimage.maximum_filter(level, 3)) & (level > SEARCH.galaxy_detection)
    if not peaks.any():
        return None
    x, y = (c.flat[np.argmax(level * peaks)] for c in view.grid.coordinates())
    return float(x), float(y)


def _with_points(look: FirstLook, observation: Observation, positions: Array) -> FirstLook:
    """The look with the quasar's images added, and their surroundings among the fitted pixels."""
    places, width = [(x, y) for x, y in positions.tolist()], psf_width(observation)
    cores = np.any(
        [radii(observation.grid, place) < _UNMASKED_RADIUS * width for place in places], axis=0
    )
    others = [*look.fitted[1:], *(Oval.circle(place, _FITTED_RADIUS * width) for place in places)]
    main, clear, least = look.fitted[0], {}, look.theta_E + _HOST_REACH
    main = main._replace(major=max(main.major, least), minor=max(main.minor, least))
    for core in look.cores:
        nearest = min(math.dist(place, core.centre) for place in places)
        clear[core.centre] = min(core.major, nearest - _CORE_CLEARANCE * width)
    return replace(
        look,
        points=tuple(places),
        usable=look.usable | (cores & observation.mask),
        fitted=[
            main,
            *(o for o in others if math.dist(o.centre, main.centre) + o.major > main.minor),
        ],
        cores=[Oval.circle(centre, radius) for centre, radius in clear.items() if radius > 0],
    )


def _warnings(points: RoughPoints, chosen: list[int], look: FirstLook) -> Iterator[str]:
    """Yield warnings of a pair with no galaxy, and of other points that may be images too."""
    theta_E, faintest = look.theta_E, points.cores[chosen].min()
    if len(chosen) == 2 and not look.arcs.galaxy:
        yield (
            "No galaxy shows between the two points, so they may be two stars, or two quasars. "
            "The lens's centre is a guess from their fluxes."
        )
    suspect = pointlike(points) & (points.cores > _FURTHER_POINT[0] * faintest)
    suspect &= points.sharpness > _FURTHER_POINT[1]
    distances = np.linalg.norm(points.positions[:, None] - points.positions[chosen], axis=2)
    is_beside = (
        distances < _FITTED_RADIUS / 2 * look.arcs.blur
    )  # and so perhaps a feature of the PSF
    suspect &= ~(is_beside & (points.cores[:, None] < _PSF_FEATURE * points.cores[chosen])).any(
        axis=1
    )
    suspect[chosen] = False
    for x, y in points.positions[suspect].tolist():
        if _GALAXY_RANGE * theta_E < math.dist((x, y), look.centre) < 2 * theta_E:
            yield (
                f"A further point of light at ({x:.2f}, {y:.2f}) was not taken for an image of the "
                "quasar. If it is one, add it to quasar.images, and see that it is not masked."
            )
