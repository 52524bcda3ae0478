"""What raw images of a lens show: its galaxy, its ring, and what must be left out of the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slit_hpc.data.fits.images import Window
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation
from slit_hpc.search.cleaning import FirstLook, cleaned, no_lens
from slit_hpc.search.cosmic_rays import find_hits, is_riddled, sharp_pixels
from slit_hpc.search.lens_finder import FIELD, Found, find_lens
from slit_hpc.search.lens_galaxy import find_galaxy
from slit_hpc.search.view import cut, view_of

_WIDEST = 30.0  # arcseconds on each side: the ring of a galaxy or a group lies well within


class Hints(NamedTuple):
    """What the user has said of the lens."""

    centre: Point | None = None
    theta_E: float | None = None
    lens_light: bool | None = None


def first_look(observations: Sequence[Observation], hints: Hints) -> list[FirstLook]:
    """Find whatever is not given, in images that are aligned. The first shows the galaxy best."""
    (centre, theta_E, lens_light), grid = hints, observations[0].grid
    pixel, side = grid.pixel_scale, max(grid.shape)
    if theta_E and not pixel <= theta_E <= pixel * side:
        raise InputError(
            f"--theta-e is {theta_E:g}; allowed: from one pixel to the image's side, "
            f"{pixel:.3g} to {pixel * side:.3g} arcsec"
        )
    expected = centre or grid.centre
    seen, windows = zip(*(around(own, expected, theta_E) for own in observations), strict=True)
    sharp = [sharp_pixels(own) for own in seen]
    peak = None if lens_light is False else galaxy_in(seen[0], sharp[0], expected)
    if lens_light:
        peak = expected if centre or not peak else peak[0], True
    hits = [find_hits(*own, peak[0] if peak else expected) for own in zip(seen, sharp, strict=True)]
    riddled = [is_riddled(*own, expected) for own in zip(seen, hits, strict=True)]
    # A few hits cannot mislead the search, and may be knots that it needs.
    clean = [
        replace(own, mask=own.mask & (struck == 0)) if many else own
        for own, struck, many in zip(seen, hits, riddled, strict=True)
    ]
    tries = [find_lens(clean, peak[0], True, theta_E)] if peak else []
    if not (peak and peak[1]):
        tries.append(find_lens(clean, expected, False, theta_E))
    found = max(tries, key=_merit)
    if not (found.candidates or found.galaxy or theta_E):
        raise InputError(
            f"no lensing found: there is no light near ({expected[0]:.2f}, {expected[1]:.2f}) "
            "arcsec. Give the lens's position with --center X Y, or its radius with --theta-e"
        )
    looks = cleaned(found, seen, hits, riddled) if found.candidates else no_lens(found, seen, hits)
    if theta_E and not looks[0].record.score > 0:
        looks = [replace(look, lens=np.append(theta_E, look.lens[1:])) for look in looks]
    return [on_whole(*own) for own in zip(looks, observations, windows, strict=True)]


def around(seen: Observation, centre: Point, theta_E: float | None) -> tuple[Observation, Window]:
    """The part of a mosaic that can matter."""
    return cut(seen, centre, max(_WIDEST, 3 * (theta_E or 0)))


def on_whole(look: FirstLook, seen: Observation, window: Window) -> FirstLook:
    """With its usable pixels put back from that part."""
    usable = seen.mask.copy()
    usable[window] = look.usable
    return replace(look, usable=usable)


def galaxy_in(seen: Observation, sharp: Array, expected: Point) -> tuple[Point, bool] | None:
    """As `find_galaxy`, in an image whose `sharp` pixels may be cosmic rays."""
    rough = replace(seen, mask=seen.mask & (find_hits(seen, sharp, expected) == 0))
    return find_galaxy(view_of(rough, expected, FIELD, 0.1), expected)


def _merit(found: Found) -> float:
    """Without a galaxy where there is one, the lens fits that galaxy's light, and does so badly."""
    if not found.candidates:
        return float(found.galaxy is not None)
    fit, data = found.candidates[0].fit, found.arcs.data
    pixels = sum(arcs.view.mask.sum() for arcs in found.arcs.each)
    excess = max(float(data @ data) - fit.gain - pixels, 0)
    return (
        found.score * max(fit.gain, 0) / (abs(fit.gain) + excess + 1) * (1.5 if found.galaxy else 1)
    )
