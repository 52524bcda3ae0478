"""Reading the images of a starter job, less those that are blank, and all laid the same way."""

import logging
from collections.abc import Mapping
from pathlib import Path

from slit_hpc.data.band_orientation import orientation_keys
from slit_hpc.data.files import NoCoverage
from slit_hpc.data.inputs import Entries, Inputs, complete_inputs
from slit_hpc.data.reader import check_coverage, open_data
from slit_hpc.io.jobfile.band_tables import beside, laid_again, left_out, naming, of_image
from slit_hpc.model.job import Anchor, Band
from slit_hpc.model.observation import Observation
from slit_hpc.search.first_look import Hints
from slit_hpc.search.quasar_inputs import with_quasars_psf
from slit_hpc.search.view import radii

Opened = tuple[Inputs, Observation]

_AROUND_LENS = 2.0  # arcseconds, within which a galaxy's ring lies
_COVERED = 0.1  # of that circle must hold data
log = logging.getLogger(__name__)


def open_images(
    images: Mapping[str, Entries], hints: Hints, is_quasar: bool
) -> tuple[dict[str, Opened], list[str]]:
    """Each image that covers the lens, by its name, and the warnings of what was done to them."""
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
                inputs, seen = _opened(data, frame, hints, is_quasar)
                _check_lens_is_covered(seen, hints)
        except NoCoverage as error:
            blank.append(error)
            continue
        band = inputs.band(name)
        if bands and (keys := orientation_keys(bands[0], band)):
            data = {key: value for key, value in data.items() if key not in ("pixel_scale", "axes")}
            inputs, seen = _opened(data | keys, frame, hints, is_quasar)
            inputs.sources["pixel_matrix"] = f"the light that it shares with {bands[0].name}"
            warnings.append(of_image(name, laid_again(bands[0], keys)))
            band = inputs.band(name)
        bands.append(beside(bands, band) if bands else band)
        opened[name] = inputs, seen
    if not opened:
        raise NoCoverage("; ".join(map(str, blank)))
    for warning in (warnings := [*map(left_out, blank), *warnings]):
        log.warning("%s", warning)
    return opened, warnings


def _opened(data: Entries, frame: Anchor | None, hints: Hints, is_quasar: bool) -> Opened:
    """The user's mask is applied later, once it is known which of its sides holds the lens."""
    data = {key: value for key, value in data.items() if key not in ("mask", "invert_mask")}
    inputs, seen = complete_inputs(data, frame)
    return with_quasars_psf(inputs, seen, data, hints) if is_quasar else (inputs, seen)


def _check_lens_is_covered(seen: Observation, hints: Hints) -> None:
    near = radii(seen.grid, hints.centre or seen.grid.centre) < _AROUND_LENS
    if near.any() and seen.mask[near].mean() < _COVERED:
        raise NoCoverage(f"there is no coverage within {_AROUND_LENS:g} arcsec of the lens")
