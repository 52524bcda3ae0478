"""Bringing several bands of one lens into line, where their WCS leaves them a little apart."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slit_hpc.fit.light.galaxy_shape import fit_galaxy
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.picture import Picture
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.alignment import best_shift
from slit_hpc.search.cosmic_rays import find_hits, sharp_pixels
from slit_hpc.search.first_look import Hints, galaxy_in
from slit_hpc.search.view import cut, radii, smoothed, view_of

_LARGEST_OFFSET = 1.0  # arcseconds by which two bands may be apart
# Arcseconds within which a peak is the lens galaxy, however unlike the bands are.
_SAME_GALAXY = 0.3
_LEAST_LIKENESS = 0.7  # the rank correlation above which two pictures show one galaxy
_CORE_RADIUS = 1.5  # arcseconds around the galaxy, in which its centre and likeness are measured
# The error that dust and colour gradients give a galaxy's centre: the greater of so many pixels and
# so many arcseconds.
_CENTRE_ERROR = 0.5, 0.03


class Placing(NamedTuple):
    """The shift that brings one band into line, in arcseconds, and how it was measured."""

    shift: Point
    error: float | None = None  # arcseconds along each axis, if it is known
    source: str = ""  # what it was measured from. Empty if nothing was


def register(observations: Sequence[Observation], hints: Hints) -> tuple[list[Placing], int]:
    """Each band's shift onto the first, and the index of the band that shows the galaxy best."""
    if len(observations) == 1:
        return [Placing((0.0, 0.0))], 0
    expected = hints.centre or observations[0].grid.centre
    cutouts = [
        _without_hits(cut(band, expected, SEARCH.field_radius)[0], expected)
        for band in observations
    ]
    peaks = [None if hints.lens_light is False else _peak(band, expected) for band in cutouts]
    heights = [
        _height(band, peak) if peak else 0 for band, peak in zip(cutouts, peaks, strict=True)
    ]
    lead = int(np.argmax(heights))
    centre = _centre(cutouts[lead], peak) if (peak := peaks[lead]) else None
    placings = [
        _placing(cutouts[lead], band, centre) if index != lead else _with_error(band, (0.0, 0.0))
        for index, band in enumerate(cutouts)
    ]
    return from_first(placings, lead), lead


def from_first(placings: Sequence[Placing], lead: int) -> list[Placing]:
    """Convert placings that were measured against the band `lead`, so that the first band stays."""
    first = placings[0]
    moved = [
        Placing(
            (placing.shift[0] - first.shift[0], placing.shift[1] - first.shift[1]),
            placing.error and first.error and max(placing.error, first.error),
            (first if index == lead else placing).source,
        )
        for index, placing in enumerate(placings)
    ]
    return [Placing((0.0, 0.0)), *moved[1:]]


def _placing(lead: Observation, band: Observation, centre: Point | None) -> Placing:
    """One band's shift onto the leading one: by the galaxy's centre, or else by correlation."""
    if centre and (galaxy := galaxy_in(band, np.zeros_like(band.mask), centre)):
        peak, is_sure = galaxy
        is_near = is_sure and math.dist(peak, centre) < _SAME_GALAXY
        if is_near or _likeness(lead, centre, band, peak) > _LEAST_LIKENESS:
            x, y = _centre(band, peak)
            return _with_error(band, (centre[0] - x, centre[1] - y))
    # Far from where it should be, a blue arc would match a red galaxy.
    shift = best_shift(lead, band, _SAME_GALAXY if centre else _LARGEST_OFFSET)
    return Placing(shift, None, "the light that the images share") if shift else Placing((0.0, 0.0))


def _with_error(observation: Observation, shift: Point) -> Placing:
    error = max(_CENTRE_ERROR[0] * observation.grid.pixel_scale, _CENTRE_ERROR[1])
    return Placing(shift, error, "the galaxy's centre in each image")


def _without_hits(observation: Observation, centre: Point) -> Observation:
    hits = (find_hits(observation, sharp_pixels(observation), centre) > 0) & (
        radii(observation.grid, centre) > _SAME_GALAXY
    )
    return replace(observation, mask=observation.mask & ~hits)


def _peak(observation: Observation, expected: Point) -> Point | None:
    galaxy = galaxy_in(observation, np.zeros_like(observation.mask), expected)
    return galaxy[0] if galaxy and galaxy[1] else None


def _height(observation: Observation, peak: Point) -> float:
    """How well a band shows the galaxy: its core's significance, divided by the PSF's width."""
    core = observation.mask & (
        radii(observation.grid, peak) < _SAME_GALAXY + observation.grid.pixel_scale
    )
    white = (observation.image - np.median(observation.image[observation.mask]))[
        core
    ] / observation.noise[core]
    shared = (
        1.0 if observation.correlation is None else max(float(observation.correlation.sum()), 1.0)
    )
    return float(white.sum() / math.sqrt(shared * max(core.sum(), 1)) / psf_width(observation))


def _centre(observation: Observation, peak: Point) -> Point:
    reach = max(_CORE_RADIUS, 8 * observation.grid.pixel_scale)
    return fit_galaxy(view_of(observation, peak, reach, reach / 20), peak, reach).centre


def _likeness(first: Observation, centre: Point, other: Observation, peak: Point) -> float:
    """The rank correlation of two bands' smoothed pictures, each around its own peak."""
    x, y = np.meshgrid(*2 * [np.linspace(-_CORE_RADIUS, _CORE_RADIUS, 31)])
    pictures = (
        Picture(
            smoothed(observation.image, observation.mask, 0.15 / observation.grid.pixel_scale),
            observation.grid,
        )(x + x0, y + y0)
        for observation, (x0, y0) in ((first, centre), (other, peak))
    )
    ranks = [picture.ravel().argsort().argsort() for picture in pictures]
    return float(np.min(np.corrcoef(ranks)))
