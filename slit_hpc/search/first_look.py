"""What raw images of a lens show: its galaxy, its ring, and what must be left out of the fit."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

from slit_hpc.data.fits.images import Window
from slit_hpc.data.spelling import spelt_option
from slit_hpc.errors import InputError
from slit_hpc.fit.progress import say
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.census import Overrules
from slit_hpc.search.cleaning import cleaned
from slit_hpc.search.cosmic_rays import Hits, sharp_pixels
from slit_hpc.search.judge import judge
from slit_hpc.search.leftovers import without_leftovers
from slit_hpc.search.lens_finder import LensFinder
from slit_hpc.search.lens_galaxy import find_galaxy
from slit_hpc.search.look import FirstLook, Hints
from slit_hpc.search.scene import Scene
from slit_hpc.search.view import cut

log = logging.getLogger(__name__)

_RIVAL_SHARE = 0.5  # the root of an object's light over the galaxy's, which takes in some sky
_SAME_PEAK = 2.0  # widths of the PSF, within which a place that the user gives is the galaxy's
_CUTOUT_RADIUS = 30.0  # arcseconds on each side: a galaxy's or a group's ring lies well within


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
    rough = Hits.around(cutouts[0], sharp[0], expected).left_out(cutouts[0])
    peak = None if lens_light is False else find_galaxy(rough, expected)
    if lens_light:
        peak = expected if centre or not peak else peak[0], True
    of_galaxy, overrules = split_roles(hints, peak[0] if peak else None, cutouts[0])
    if of_galaxy and peak:
        peak = (peak[0], True) if of_galaxy == "deflector" else None
    hits = [
        Hits.around(*band, peak[0] if peak else expected)
        for band in zip(cutouts, sharp, strict=True)
    ]
    # A few hits cannot mislead the search, and may be knots that it needs.
    clean = [
        h.left_out(band) if h.are_many else band for band, h in zip(cutouts, hits, strict=True)
    ]
    scenes = LensFinder(clean, peak[0], True, overrules).scenes(theta_E) if peak else []
    if not peak or (
        not (lens_light or of_galaxy) and _may_be_an_image(scenes[0], peak[1], expected)
    ):
        others = LensFinder(clean, expected, False, overrules).scenes(theta_E)
        scenes = others if not scenes or _is_better_without_galaxy(others[0], scenes[0]) else scenes
    if not (scenes[0].field.objects or scenes[0].score > 0 or peak or theta_E):
        raise InputError(
            f"no lensing found: there is no light near ({expected[0]:.2f}, {expected[1]:.2f}) "
            f"arcsec. Give the lens's position with {spelt_option('center')}, or its radius with "
            f"{spelt_option('theta_e')}"
        )
    best, rivals, start = judge(scenes)
    looks = cleaned(best, rivals, cutouts, hits)
    record = replace(looks[0].record, theta_E=round(start.theta_E, 3))
    looks = [replace(k, masses=start.masses.for_job(start.theta), record=record) for k in looks]
    if looks[0].record.score > GRADING.search_score.c:
        say(log, "fitting a pixelated source, and masking what it leaves")
        looks = list(map(without_leftovers, looks, cutouts))
    looks = with_overrule(looks, of_galaxy)
    return [on_whole(*band) for band in zip(looks, observations, windows, strict=True)]


def split_roles(
    hints: Hints, galaxy: Point | None, observation: Observation
) -> tuple[str | None, Overrules]:
    """The role that the user gives to the peak at `galaxy`, and the roles that objects need.

    The main deflector is no object of the field, so its own role is left out of the latter.
    """
    reach = _SAME_PEAK * psf_width(observation)
    own = [role for role in hints.roles if galaxy and math.dist(role[:2], galaxy) < reach]
    others = [role for role in hints.roles if role not in own or role[2] != "deflector"]
    return own[0][2] if own else None, others


def with_overrule(looks: Sequence[FirstLook], role: str | None) -> list[FirstLook]:
    """The looks, which record it if the user has named the main deflector by that `role`."""
    main, *others = looks[0].record.objects
    main = replace(main, overrule=role) if role == "deflector" else main
    record = replace(looks[0].record, objects=(main, *others))
    return [replace(look, record=record) for look in looks]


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


def _may_be_an_image(scene: Scene, is_sure: bool, expected: Point) -> bool:
    """Whether the peak that was taken for the lens galaxy may be one of the lensed images.

    It may if it lies off the expected centre by much of the ring, or if an image is about as
    bright, as the outer image of a double is.
    """
    field, is_weak = scene.field, scene.score < SEARCH.clear_score
    if field.shares[is_weak | ~scene.foreground].max(initial=0) > _RIVAL_SHARE:
        return True
    return not is_sure and (is_weak or math.dist(field.centre, expected) > 0.4 * scene.ring)


def _is_better_without_galaxy(scene: Scene, with_galaxy: Scene) -> bool:
    """Whether a scene with no lens galaxy explains that galaxy's peak, and scores higher."""
    arcs = scene.field.arcs[0]
    window = arcs.window(with_galaxy.field.centre, 2 * arcs.pixel)
    is_image = scene.lensed[0][window].sum() > 0.5 * arcs.image[window].sum()
    return bool(is_image) and scene.score > max(with_galaxy.score, GRADING.search_score.c)
