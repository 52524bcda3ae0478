"""What raw images of a lens show: its galaxy, its ring, and what must be left out of the fit."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slit_hpc.data.fits.images import Window
from slit_hpc.data.spelling import spelt_option
from slit_hpc.errors import InputError
from slit_hpc.fit.progress import say
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.cleaning import FirstLook, cleaned, no_lens
from slit_hpc.search.cosmic_rays import find_hits, is_riddled, sharp_pixels
from slit_hpc.search.lens_finder import SearchResult, search_all_scales
from slit_hpc.search.lens_galaxy import find_galaxy
from slit_hpc.search.view import cut, view_of

log = logging.getLogger(__name__)

_CUTOUT_RADIUS = 30.0  # arcseconds on each side: a galaxy's or a group's ring lies well within


class Hints(NamedTuple):
    """What the user has said of the lens, in arcseconds. None leaves a thing to be found."""

    centre: Point | None = None
    theta_E: float | None = None
    lens_light: bool | None = None
    roles: tuple[tuple[float, float, str], ...] = ()  # the x, y and role of objects


def first_look(observations: Sequence[Observation], hints: Hints) -> list[FirstLook]:
    """Find the lens galaxy, the lens and the pixels to fit, and return a look at each band.

    The observations must be aligned, and the first should show the galaxy best. If it is not sure
    that a peak is a galaxy, the lens is searched for both with and without it. InputError is raised
    if there is no light near the expected centre, or a hint is out of range.
    """
    (centre, theta_E, lens_light), grid = hints[:3], observations[0].grid
    pixel, side = grid.pixel_scale, max(grid.shape)
    if theta_E and not pixel <= theta_E <= pixel * side:
        raise InputError(
            f"{spelt_option('theta_e')} is {theta_E:g}; allowed: from one pixel to the image's "
            f"side, {pixel:.3g} to {pixel * side:.3g} arcsec"
        )
    expected = centre or grid.centre
    cutouts, windows = zip(*(around(band, expected, theta_E) for band in observations), strict=True)
    say(log, "looking for the lens galaxy and for cosmic rays")
    sharp = [sharp_pixels(band) for band in cutouts]
    peak = None if lens_light is False else galaxy_in(cutouts[0], sharp[0], expected)
    if lens_light:
        peak = expected if centre or not peak else peak[0], True
    hits = [
        find_hits(*band, peak[0] if peak else expected) for band in zip(cutouts, sharp, strict=True)
    ]
    riddled = [is_riddled(*band, expected) for band in zip(cutouts, hits, strict=True)]
    # A few hits cannot mislead the search, and may be knots that it needs.
    clean = [
        replace(band, mask=band.mask & (struck == 0)) if many else band
        for band, struck, many in zip(cutouts, hits, riddled, strict=True)
    ]
    tries = [search_all_scales(clean, peak[0], True, theta_E)] if peak else []
    if not (peak and peak[1]):
        tries.append(search_all_scales(clean, expected, False, theta_E))
    result = max(tries, key=_merit)
    if not (result.candidates or result.galaxy or theta_E):
        raise InputError(
            f"no lensing found: there is no light near ({expected[0]:.2f}, {expected[1]:.2f}) "
            f"arcsec. Give the lens's position with {spelt_option('center')}, or its radius with "
            f"{spelt_option('theta_e')}"
        )
    looks = (
        cleaned(result, cutouts, hits, riddled)
        if result.candidates
        else no_lens(result, cutouts, hits)
    )
    if theta_E and not looks[0].record.score > 0:
        looks = [
            replace(look, lens_vector=np.append(theta_E, look.lens_vector[1:])) for look in looks
        ]
    return [on_whole(*band) for band in zip(looks, observations, windows, strict=True)]


def around(
    observation: Observation, centre: Point, theta_E: float | None
) -> tuple[Observation, Window]:
    """The cut-out of a large mosaic that can matter to the lens, and its window in the mosaic."""
    return cut(observation, centre, max(_CUTOUT_RADIUS, 3 * (theta_E or 0)))


def on_whole(look: FirstLook, observation: Observation, window: Window) -> FirstLook:
    """The look with its mask of usable pixels put back from the `window` into the whole image."""
    usable = observation.mask.copy()
    usable[window] = look.usable
    return replace(look, usable=usable)


def galaxy_in(observation: Observation, sharp: Array, expected: Point) -> tuple[Point, bool] | None:
    """The lens galaxy's peak and whether it is surely a galaxy, or None if there is no peak.

    The `sharp` pixels may be cosmic rays, and are left out.
    """
    rough = replace(
        observation, mask=observation.mask & (find_hits(observation, sharp, expected) == 0)
    )
    return find_galaxy(view_of(rough, expected, SEARCH.field_radius, 0.1), expected)


def _merit(result: SearchResult) -> float:
    """A score that compares a search with a lens galaxy to one without. Higher is better.

    If a real galaxy is left in the image, the lens fits that galaxy's light, and does so badly. So
    the search's score is scaled by the share of the signal that its best lens explains.
    """
    if not result.candidates:
        return float(result.galaxy is not None)
    fit, data = result.candidates[0].fit, result.arcs.data
    pixels = sum(arcs.view.mask.sum() for arcs in result.arcs.each)
    excess = max(float(data @ data) - fit.gain - pixels, 0)
    return (
        result.score
        * max(fit.gain, 0)
        / (abs(fit.gain) + excess + 1)
        * (1.5 if result.galaxy else 1)
    )
