"""Reads the images of a starter job, leaves out blank ones, and orients the rest alike."""

import logging
from collections.abc import Mapping
from pathlib import Path

from slit_hpc.data.band_orientation import orientation_keys
from slit_hpc.data.files import NoCoverage
from slit_hpc.data.inputs import Entries, Inputs, complete_inputs
from slit_hpc.data.psf.swapped import check_not_swapped
from slit_hpc.data.reader import check_coverage, open_data
from slit_hpc.data.spelling import spelt
from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.band_tables import beside, laid_again, left_out, naming, of_image
from slit_hpc.model.band import Anchor, Band
from slit_hpc.model.observation import Observation
from slit_hpc.search.look import Hints
from slit_hpc.search.quasar_inputs import with_quasars_psf
from slit_hpc.search.view import radii

Opened = tuple[Inputs, Observation]

RING_ARCSEC = 2.0  # the radius of the circle within which a galaxy's ring usually lies
_LEAST_COVERAGE = 0.1  # the share of the ring's circle that must hold data
_COARSEST_PIXEL = 2.0  # arcseconds: a galaxy's whole ring would fall on about four pixels
log = logging.getLogger(__name__)


def open_images(
    images: Mapping[str, Entries], hints: Hints, is_quasar: bool
) -> tuple[dict[str, Opened], list[str]]:
    """Return each image that covers the lens by its name, and warnings of what was done to them.

    One of several images is left out if it has no data at the lens. An image that lies mirrored or
    at a right angle to the first, with no WCS to say so, is laid to match by the light that they
    share. A copy of another image is refused, as its noise would count twice.
    """
    if len(images) == 1:
        return {name: _opened(data, None, hints, is_quasar) for name, data in images.items()}, []
    opened: dict[str, Opened] = {}
    bands: list[Band] = []
    blank, warnings = [], []
    for name, data in images.items():
        frame = bands[0].origin.anchor if bands else None
        try:
            with naming(name):
                check_coverage(open_data(data, Path.cwd()))
                inputs, observation = _opened(data, frame, hints, is_quasar)
                _check_lens_is_covered(observation, hints)
        except NoCoverage as error:
            blank.append(error)
            continue
        band = inputs.band(name)
        if bands and (keys := orientation_keys(bands[0], band)):
            data = {key: value for key, value in data.items() if key not in ("pixel_scale", "axes")}
            inputs, observation = _opened(data | keys, frame, hints, is_quasar)
            inputs.sources["pixel_matrix"] = f"the light that it shares with {bands[0].name}"
            warnings.append(of_image(name, laid_again(bands[0], keys)))
            band = inputs.band(name)
        bands.append(beside(bands, band) if bands else band)
        opened[name] = inputs, observation
    if not opened:
        raise NoCoverage("; ".join(map(str, blank)))
    for warning in (warnings := [*map(left_out, blank), *warnings]):
        log.warning("%s", warning)
    return opened, warnings


def _opened(data: Entries, frame: Anchor | None, hints: Hints, is_quasar: bool) -> Opened:
    """Read an image without the user's mask, as it is not yet known which side holds the lens."""
    data = {key: value for key, value in data.items() if key not in ("mask", "invert_mask")}
    check_not_swapped(open_data(data, Path.cwd()))
    inputs, observation = complete_inputs(data, frame)
    _check_resolution(observation.grid.pixel_scale, hints)
    return (
        with_quasars_psf(inputs, observation, data, hints) if is_quasar else (inputs, observation)
    )


def _check_resolution(pixel_scale: float, hints: Hints) -> None:
    """Refuse pixels that are too coarse for a galaxy's ring, and for any ring that was stated."""
    if pixel_scale > max(_COARSEST_PIXEL, hints.theta_E or 0):
        raise InputError(
            f"pixels of {pixel_scale:.4g} arcsec are too coarse to resolve a lens. Is the scale in "
            f"milliarcseconds? {spelt('pixel_scale')} takes arcseconds, such as "
            f"{pixel_scale / 1000:.4g}"
        )


def _check_lens_is_covered(observation: Observation, hints: Hints) -> None:
    near = radii(observation.grid, hints.centre or observation.grid.centre) < RING_ARCSEC
    if near.any() and observation.mask[near].mean() < _LEAST_COVERAGE:
        raise NoCoverage(f"there is no coverage within {RING_ARCSEC:g} arcsec of the lens")
