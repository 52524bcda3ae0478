"""Bringing several images of one lens into line, where their WCS leaves them a little apart."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slit_hpc.fit.light.galaxy_shape import fit_galaxy
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.picture import Picture
from slit_hpc.search.alignment import best_shift
from slit_hpc.search.cosmic_rays import find_hits, sharp_pixels
from slit_hpc.search.first_look import Hints, galaxy_in
from slit_hpc.search.lens_finder import FIELD
from slit_hpc.search.view import cut, radii, smoothed, view_of

_REACH = 1.0  # arcseconds, by which images may be apart
_NEAR = 0.3  # the same, within which a peak is the lens galaxy however unlike the images are
_ALIKE = 0.7  # the correlation of two pictures of one galaxy
_CORE = 1.5  # arcseconds around its centre, from which that is measured
_ERROR = 0.5, 0.03  # of such a centre, for dust and colour gradients: in pixels, and in arcseconds


class Placing(NamedTuple):
    """How one image was moved."""

    shift: Point
    error: float | None = None  # arcseconds along each axis, if it is known
    source: str = ""  # what it was measured from. Empty if nothing was


def register(observations: Sequence[Observation], hints: Hints) -> tuple[list[Placing], int]:
    """Each image's placing, where the first stays; and the one that shows the galaxy best."""
    if len(observations) == 1:
        return [Placing((0.0, 0.0))], 0
    expected = hints.centre or observations[0].grid.centre
    seen = [_without_hits(cut(own, expected, FIELD)[0], expected) for own in observations]
    peaks = [None if hints.lens_light is False else _peak(own, expected) for own in seen]
    heights = [_height(own, peak) if peak else 0 for own, peak in zip(seen, peaks, strict=True)]
    lead = int(np.argmax(heights))
    centre = _centre(seen[lead], peak) if (peak := peaks[lead]) else None
    placings = [
        _placing(seen[lead], own, centre) if index != lead else _with_error(own, (0.0, 0.0))
        for index, own in enumerate(seen)
    ]
    return from_first(placings, lead), lead


def from_first(placings: Sequence[Placing], lead: int) -> list[Placing]:
    """Those that were measured against the `lead`, for a first image that stays."""
    first = placings[0]
    moved = [
        Placing(
            (own.shift[0] - first.shift[0], own.shift[1] - first.shift[1]),
            own.error and first.error and max(own.error, first.error),
            (first if index == lead else own).source,
        )
        for index, own in enumerate(placings)
    ]
    return [Placing((0.0, 0.0)), *moved[1:]]


def _placing(lead: Observation, own: Observation, centre: Point | None) -> Placing:
    if centre and (found := galaxy_in(own, np.zeros_like(own.mask), centre)):
        peak, is_sure = found
        is_near = is_sure and math.dist(peak, centre) < _NEAR
        if is_near or _likeness(lead, centre, own, peak) > _ALIKE:
            x, y = _centre(own, peak)
            return _with_error(own, (centre[0] - x, centre[1] - y))
    # Far from where it should be, a blue arc would match a red galaxy.
    shift = best_shift(lead, own, _NEAR if centre else _REACH)
    return Placing(shift, None, "the light that the images share") if shift else Placing((0.0, 0.0))


def _with_error(seen: Observation, shift: Point) -> Placing:
    error = max(_ERROR[0] * seen.grid.pixel_scale, _ERROR[1])
    return Placing(shift, error, "the galaxy's centre in each image")


def _without_hits(seen: Observation, centre: Point) -> Observation:
    hits = (find_hits(seen, sharp_pixels(seen), centre) > 0) & (radii(seen.grid, centre) > _NEAR)
    return replace(seen, mask=seen.mask & ~hits)


def _peak(seen: Observation, expected: Point) -> Point | None:
    found = galaxy_in(seen, np.zeros_like(seen.mask), expected)
    return found[0] if found and found[1] else None


def _height(seen: Observation, peak: Point) -> float:
    """The significance of the galaxy's core, over the PSF's width."""
    core = seen.mask & (radii(seen.grid, peak) < _NEAR + seen.grid.pixel_scale)
    white = (seen.image - np.median(seen.image[seen.mask]))[core] / seen.noise[core]
    shared = 1.0 if seen.correlation is None else max(float(seen.correlation.sum()), 1.0)
    return float(white.sum() / math.sqrt(shared * max(core.sum(), 1)) / psf_width(seen))


def _centre(seen: Observation, peak: Point) -> Point:
    reach = max(_CORE, 8 * seen.grid.pixel_scale)
    return fit_galaxy(view_of(seen, peak, reach, reach / 20), peak, reach).centre


def _likeness(first: Observation, centre: Point, other: Observation, peak: Point) -> float:
    x, y = np.meshgrid(*2 * [np.linspace(-_CORE, _CORE, 31)])
    pictures = (
        Picture(smoothed(seen.image, seen.mask, 0.15 / seen.grid.pixel_scale), seen.grid)(
            x + x0, y + y0
        )
        for seen, (x0, y0) in ((first, centre), (other, peak))
    )
    ranks = [picture.ravel().argsort().argsort() for picture in pictures]
    return float(np.min(np.corrcoef(ranks)))
