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
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.arcs import AllArcs
from slit_hpc.search.cleaning import FirstLook, cleaned
from slit_hpc.search.compact_fit import (
    CompactFit,
    LensPrior,
    fit_compact,
    isothermal_lens,
    new_clump,
)
from slit_hpc.search.cosmic_rays import find_hits, is_riddled, sharp_pixels
from slit_hpc.search.first_look import Hints, on_whole
from slit_hpc.search.footprint import Oval
from slit_hpc.search.lens_finder import SearchResult, arcs_in
from slit_hpc.search.lens_search import Candidate
from slit_hpc.search.neighbours import Neighbour
from slit_hpc.search.quasar_points import (
    PointLens,
    brightest_first,
    find_points,
    lens_of,
    near_lens,
    pointlike,
    quasar_among,
)
from slit_hpc.search.view import cut, radii, significance, smoothed, view_of

log = logging.getLogger(__name__)

_QUASAR_MISFIT = 0.25  # the share of its light that counts as noise, until its PSF is fitted
_VIEW_PIXELS = 40  # from the centre to the edge of a view
_GALAXY_RANGE = 0.6  # of θ_E: how far the galaxy may lie from where the images put it
_HOST_SIZE = 0.08  # of θ_E: the σ from which the host's fit starts
_HOST_STEPS = 8  # of the host's fit
_HOST_RADIUS = 0.6  # of θ_E: what lands this near the quasar may be part of its host
_PINNED_RANGE = 1e-3  # how far each number of the lens vector may move in the host's fit
_UNMASKED_RADIUS = 1.0  # widths of the PSF around each image, which are never masked
_FITTED_RADIUS = 4.0  # widths of the PSF around each image, which are fitted
_CORE_CLEARANCE = 1.5  # widths of the PSF between an image and the galaxy's masked core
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
    if not (chosen := quasar_among(near, points, expected)):
        raise no_quasar(points)
    chosen = brightest_first(points, chosen)
    images = points.only(chosen)
    model = lens_of(near, images, None)
    centre, theta_E = (
        (float(model.lens_vector[3]), float(model.lens_vector[4])),
        float(model.lens_vector[0]),
    )
    reach = min(
        max(3.5 * theta_E, SEARCH.field_radius / 2), max(SEARCH.field_radius, 2.5 * theta_E)
    )
    parts, windows = zip(*(cut(band, centre, 1.2 * reach) for band in observations), strict=True)
    cutouts = [
        _without_points(replace(part, effective_psf=band.effective_psf), images.positions)
        for part, band in zip(parts, observations, strict=True)
    ]
    say(log, "found %d images; fitting the lens galaxy and the host", len(chosen))
    hits = [find_hits(band, sharp_pixels(band), centre) for band in cutouts]
    riddled = [is_riddled(*band, centre) for band in zip(cutouts, hits, strict=True)]
    clean = (
        replace(band, mask=band.mask & (h == 0)) for band, h in zip(cutouts, hits, strict=True)
    )
    views = [view_of(band, centre, reach, reach / _VIEW_PIXELS) for band in clean]
    peak = None if hints.lens_light is False else _galaxy(views[0], centre, images)
    arcs = arcs_in(views, peak or (centre if hints.lens_light else None), reach)

    def refit(arcs: AllArcs, *_: object) -> CompactFit:
        return _host(arcs, lens_of(near, images, arcs.galaxy))

    fit, score = refit(arcs), float(np.min(images.cores / images.errors) ** 2)
    model = lens_of(near, images, arcs.galaxy)
    result = SearchResult(arcs, model.prior, [Candidate(fit, score)])
    is_spared = partial(_is_the_quasars, model, images.positions, psf_width(near))
    looks = cleaned(result, cutouts, hits, riddled, refit, is_spared)
    warnings = (*looks[0].record.warnings, *_warnings(points, chosen, looks[0]))
    record = replace(looks[0].record, warnings=warnings)
    prior = lens_of(near, images, looks[0].arcs.galaxy).prior
    looks = [
        _with_points(replace(look, record=record, prior=prior), band, images.positions)
        for look, band in zip(looks, cutouts, strict=True)
    ]
    return [on_whole(*band) for band in zip(looks, observations, windows, strict=True)]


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


def _host(arcs: AllArcs, model: PointLens) -> CompactFit:
    """The fit of a compact host galaxy around the quasar, with the lens of `model` held fixed."""
    vector = model.lens_vector
    pinned = LensPrior(
        vector,
        np.full(vector.size, _PINNED_RANGE / 100),
        vector - _PINNED_RANGE,
        vector + _PINNED_RANGE,
    )
    return fit_compact(
        arcs, pinned, vector, new_clump(model.source, _HOST_SIZE * vector[0]), _HOST_STEPS
    )


def _is_the_quasars(model: PointLens, positions: Array, width: float, other: Neighbour) -> bool:
    """Whether an object may be an arc of the quasar's host, or a feature of its PSF."""
    landing = np.array(isothermal_lens(model.lens_vector).trace(*other.centre))
    is_host = math.dist(landing, model.source) < _HOST_RADIUS * model.lens_vector[0]
    return bool(
        is_host or np.linalg.norm(positions - other.centre, axis=1).min() < _FITTED_RADIUS * width
    )


def _with_points(look: FirstLook, observation: Observation, positions: Array) -> FirstLook:
    """The look with the quasar's images added, and their surroundings among the fitted pixels."""
    places, width = [(x, y) for x, y in positions.tolist()], psf_width(observation)
    cores = np.any(
        [radii(observation.grid, place) < _UNMASKED_RADIUS * width for place in places], axis=0
    )
    around = (Oval.circle(place, _FITTED_RADIUS * width) for place in places)
    main, nearest = look.fitted[0], min(math.dist(place, look.centre) for place in places)
    return replace(
        look,
        points=tuple(places),
        usable=look.usable | (cores & observation.mask),
        fitted=[
            *look.fitted,
            *(o for o in around if math.dist(o.centre, main.centre) + o.major > main.minor),
        ],
        core_radius=max(min(look.core_radius, nearest - _CORE_CLEARANCE * width), 0.0),
    )


def _warnings(points: RoughPoints, chosen: list[int], look: FirstLook) -> Iterator[str]:
    """Yield warnings of a pair with no galaxy, and of other points that may be images too."""
    theta_E, faintest = float(look.lens_vector[0]), points.cores[chosen].min()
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
