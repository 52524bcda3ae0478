"""What raw images of a lensed quasar show. Its images give the lens, so none is searched for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from slit_hpc.errors import InputError
from slit_hpc.fit.light.rough_points import PointFit, RoughPoints
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation, psf_width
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
from slit_hpc.search.lens_finder import FIELD, Found, arcs_in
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

_MISFIT = 0.25  # of the quasar's light, which counts as noise until its PSF is fitted
_PIXELS = 40  # from the centre to the edge of a view
_DETECTION = 5.0  # σ of a galaxy
_INSIDE = 0.6  # of θ_E: how far it may lie from where the images put it
_HOST, _STEPS = 0.08, 8  # a first size in θ_E, and the steps of its fit
_HOST_REACH = 0.6  # of θ_E, in the source plane
_PINNED = 1e-3  # how far the lens may move in that fit
_KEPT, _AROUND, _CLEAR = 1.0, 4.0, 1.5  # PSF widths: never masked; fitted; and from a masked core
_FEATURE = 0.25  # of an image's flux, which an error of the PSF can put beside it
_FURTHER = 0.1, 0.4  # of the faintest image's flux, and the sharpness, of a point that is suspect


def no_quasar(points: RoughPoints) -> InputError:
    """The complaint about an image with those peaks."""
    count = int(np.count_nonzero(pointlike(points)))
    seen = "no peak is" if not count else f"{count} of its peaks {'are' if count > 1 else 'is'}"
    return InputError(
        f"--quasar: no two or four bright point images lie around the centre ({seen} about as "
        "narrow as the PSF). For a lensed galaxy, leave out --quasar. Otherwise check the PSF and "
        "--psf-supersampling, or give --center and --theta-e"
    )


def quasar_look(observations: Sequence[Observation], hints: Hints) -> list[FirstLook]:
    """As `first_look`. The first image shows the quasar best."""
    expected = hints.centre or observations[0].grid.centre
    near = near_lens(observations[0], expected, hints.theta_E)
    points = find_points(near)
    if not (chosen := quasar_among(near, points, expected)):
        raise no_quasar(points)
    chosen = brightest_first(points, chosen)
    images = points.only(chosen)
    model = lens_of(near, images, None)
    centre, theta_E = (float(model.lens[3]), float(model.lens[4])), float(model.lens[0])
    reach = min(max(3.5 * theta_E, FIELD / 2), max(FIELD, 2.5 * theta_E))
    parts, windows = zip(*(cut(own, centre, 1.2 * reach) for own in observations), strict=True)
    seen = [
        _without_points(replace(part, effective_psf=own.effective_psf), images.positions)
        for part, own in zip(parts, observations, strict=True)
    ]
    hits = [find_hits(own, sharp_pixels(own), centre) for own in seen]
    riddled = [is_riddled(*own, centre) for own in zip(seen, hits, strict=True)]
    clean = (replace(own, mask=own.mask & (h == 0)) for own, h in zip(seen, hits, strict=True))
    views = [view_of(own, centre, reach, reach / _PIXELS) for own in clean]
    peak = None if hints.lens_light is False else _galaxy(views[0], centre, images)
    arcs = arcs_in(views, peak or (centre if hints.lens_light else None), reach)

    def refit(arcs: AllArcs, *_: object) -> CompactFit:
        return _host(arcs, lens_of(near, images, arcs.galaxy))

    fit, score = refit(arcs), float(np.min(images.cores / images.errors) ** 2)
    model = lens_of(near, images, arcs.galaxy)
    found = Found(arcs, model.prior, [Candidate(fit, score)])
    is_spared = partial(_is_the_quasars, model, images.positions, psf_width(near))
    looks = cleaned(found, seen, hits, riddled, refit, is_spared)
    warnings = (*looks[0].record.warnings, *_warnings(points, chosen, looks[0]))
    record = replace(looks[0].record, warnings=warnings)
    prior = lens_of(near, images, looks[0].arcs.galaxy).prior
    looks = [
        _with_points(replace(look, record=record, prior=prior), own, images.positions)
        for look, own in zip(looks, seen, strict=True)
    ]
    return [on_whole(*own) for own in zip(looks, observations, windows, strict=True)]


def _without_points(seen: Observation, positions: Array) -> Observation:
    fit = PointFit(seen)
    light = fit.light(fit.fitted(positions, 2))
    noise = np.hypot(seen.noise, _MISFIT * ndimage.maximum_filter(np.abs(light), 3))
    return replace(seen, image=seen.image - light, noise=noise)


def _galaxy(view: Observation, centre: Point, images: RoughPoints) -> Point | None:
    """The most significant peak among the images, of the light on its own scale."""
    width, weight = psf_width(view) / view.grid.pixel_scale, view.mask / view.noise**2
    detail = view.image - smoothed(view.image, weight, 3 * width)
    level = significance(detail / view.noise * view.mask, max(width / 1.5, 1.0))
    theta_E = np.linalg.norm(images.positions - centre, axis=1).mean()
    middle = images.positions.mean(axis=0) if len(images.positions) == 2 else centre
    inside = radii(view.grid, centre) < _INSIDE * theta_E
    inside |= radii(view.grid, (middle[0], middle[1])) < _INSIDE * theta_E
    peaks = inside & (level == ndimage.maximum_filter(level, 3)) & (level > _DETECTION)
    if not peaks.any():
        return None
    x, y = (c.flat[np.argmax(level * peaks)] for c in view.grid.coordinates())
    return float(x), float(y)


def _host(arcs: AllArcs, model: PointLens) -> CompactFit:
    """A compact galaxy around the quasar, under that lens."""
    lens = model.lens
    pinned = LensPrior(lens, np.full(lens.size, _PINNED / 100), lens - _PINNED, lens + _PINNED)
    return fit_compact(arcs, pinned, lens, new_clump(model.source, _HOST * lens[0]), _STEPS)


def _is_the_quasars(model: PointLens, positions: Array, width: float, other: Neighbour) -> bool:
    """Whether an object may be an arc of its host, or a feature of its PSF."""
    landing = np.array(isothermal_lens(model.lens).trace(*other.centre))
    is_host = math.dist(landing, model.source) < _HOST_REACH * model.lens[0]
    return bool(is_host or np.linalg.norm(positions - other.centre, axis=1).min() < _AROUND * width)


def _with_points(look: FirstLook, seen: Observation, positions: Array) -> FirstLook:
    """Each image and its surroundings are fitted."""
    places, width = [(x, y) for x, y in positions.tolist()], psf_width(seen)
    cores = np.any([radii(seen.grid, place) < _KEPT * width for place in places], axis=0)
    around = (Oval.circle(place, _AROUND * width) for place in places)
    main, nearest = look.fitted[0], min(math.dist(place, look.centre) for place in places)
    return replace(
        look,
        points=tuple(places),
        usable=look.usable | (cores & seen.mask),
        fitted=[
            *look.fitted,
            *(o for o in around if math.dist(o.centre, main.centre) + o.major > main.minor),
        ],
        core_radius=max(min(look.core_radius, nearest - _CLEAR * width), 0.0),
    )


def _warnings(points: RoughPoints, chosen: list[int], look: FirstLook) -> Iterator[str]:
    theta_E, faintest = float(look.lens[0]), points.cores[chosen].min()
    if len(chosen) == 2 and not look.arcs.galaxy:
        yield (
            "No galaxy shows between the two points, so they may be two stars, or two quasars. "
            "The lens's centre is a guess from their fluxes."
        )
    suspect = pointlike(points) & (points.cores > _FURTHER[0] * faintest)
    suspect &= points.sharpness > _FURTHER[1]
    distances = np.linalg.norm(points.positions[:, None] - points.positions[chosen], axis=2)
    is_beside = distances < _AROUND / 2 * look.arcs.blur  # and so perhaps a feature of the PSF
    suspect &= ~(is_beside & (points.cores[:, None] < _FEATURE * points.cores[chosen])).any(axis=1)
    suspect[chosen] = False
    for x, y in points.positions[suspect].tolist():
        if _INSIDE * theta_E < math.dist((x, y), look.centre) < 2 * theta_E:
            yield (
                f"A further point of light at ({x:.2f}, {y:.2f}) was not taken for an image of the "
                "quasar. If it is one, add it to quasar.images, and see that it is not masked."
            )
