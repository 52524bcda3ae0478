"""Searches a job's images again, as an overruled role needs, and keeps the user's part of the job.

The masses, the lens's light, and the masks and regions of the earlier search are made afresh. All
else is kept, and a warning names whatever the user had changed in the parts that are replaced.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from slit_hpc.data.files import ON_CUTOUT
from slit_hpc.data.inputs import Entries
from slit_hpc.data.lens_options import IMAGE_OPTIONS
from slit_hpc.data.masks.keys import MASK_KEYS
from slit_hpc.data.spelling import spelt_option
from slit_hpc.data.words import match
from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.band_tables import of_image
from slit_hpc.io.jobfile.job_tables import job_tables
from slit_hpc.io.jobfile.reader import build_job
from slit_hpc.io.jobfile.search_work import (
    is_searchs,
    mask_and_marks,
    model_parts,
    own_regions,
    regions_of,
)
from slit_hpc.model.band import REPLACED, Band
from slit_hpc.model.components import Address
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import SearchRecord
from slit_hpc.model.quasar import IMAGE_NAMES
from slit_hpc.workflows.starter.finding import find_starter
from slit_hpc.workflows.starter.overrules import standing_roles
from slit_hpc.workflows.starter.starter_job import StarterJob

log = logging.getLogger(__name__)

_SLOPE = "mass0.gamma"


def images_of(job: Job, given: Mapping[str, Any]) -> dict[str, Entries]:
    """Return the `[data]` table of each of a job's images by name, with only the user's own mask.

    `given` holds the arguments of `find_lens`, of which those that describe an image are refused.
    """
    for name in "psf", "band", "bands", *IMAGE_OPTIONS:
        value = given.get(name)
        is_unset = value is None or (name == "no_psf_error" and not value)
        if not (is_unset or (name == "bands" and isinstance(value, list | dict) and not value)):
            option = {"psf": "a PSF", "bands": "a further image"}.get(name) or spelt_option(name)
            raise InputError(f"{option} does not go with a job, which has its images; edit [data]")
    for band in job.images:
        data, checksums = band.origin.data, band.origin.checksums
        is_mask_lost = "mask" in checksums and "mask" not in data
        if "image" not in data or REPLACED in checksums or is_mask_lost:
            raise InputError(
                "this job no longer has the files or the arrays that it was made from. Write it "
                "with save_job, and search from the job file that you get"
            )
    return {band.name if job.is_multiband else "": _with_own_mask(band) for band in job.images}


def search_again(job: Job, images: Mapping[str, Entries], options: Mapping[str, Any]) -> StarterJob:
    """Return the starter job of `images_of(job)`. Checked `options` overrule the job's own."""
    record = job.search or SearchRecord(1.0, 0.0)
    given = [(x, y, role) for x, y, role in options.get("roles") or ()]
    stated = {
        **asdict(record.hints),
        **dict(zip(("z_lens", "z_source"), job.redshifts or (), strict=False)),
        **options,
        "roles": standing_roles(record.objects, given, job.observation.grid.pixel_scale),
        "quasar": options.get("quasar") or job.quasar is not None,
        "free_slope": options.get("free_slope") or _SLOPE in dict(job.parameters()),
    }
    guesses = [warning for warning in record.warnings if is_searchs(warning, job)]
    starter = find_starter(images, stated, guesses=guesses)
    bands = dict(zip(images, job.images, strict=True))
    earlier = [bands[name] for name in starter.given_names]
    merged = _merged(starter.job, job, earlier)
    if options.get("no_multipoles"):
        merged = replace(merged, multipoles=None)
    for warning in (warnings := list(_losses(job, merged, earlier))):
        log.warning("%s", warning)
    taken = tuple({k: v for k, v in sources.items() if k != "mask"} for sources in starter.taken)
    warnings = [*starter.warnings, *warnings]
    return replace(starter, job=merged, warnings=tuple(warnings), taken=taken)


def _with_own_mask(band: Band) -> Entries:
    table = {key: value for key, value in band.origin.data.items() if key != "region"}
    if not (masks := mask_and_marks(band)):
        return {"invert_mask": False, **table} if "mask" in table else table
    table = {key: value for key, value in table.items() if key not in MASK_KEYS}
    if (own := masks[0] | masks[1]).all():
        return table
    mask = fits.PrimaryHDU(own.astype(np.uint8), fits.Header({ON_CUTOUT: "cutout" in table}))
    return {**table, "mask": mask, "invert_mask": False}


def _merged(found: Job, job: Job, earlier: list[Band]) -> Job:
    """Return the job that the search has `found`, with the user's part of the earlier `job`."""
    kept = replace(
        job,
        mass=found.mass,
        lens_light=found.lens_light,
        redshifts=found.redshifts,
        quasar=found.quasar and replace(job.quasar or found.quasar, images=found.quasar.images),
        search=None,
        truth=_truth(job, found),
    ).with_bands(map(_related, found.images, earlier))
    if (slope := dict(job.parameters()).get(_SLOPE)) is not None:
        kept = kept.with_parameters({_SLOPE: slope})
    document = job_tables(kept, Path.cwd())
    tables = document["data"] if isinstance(document["data"], list) else [document["data"]]
    tables = [
        {**band.origin.data, **table, "region": _regions(band, before, job)}
        for table, band, before in zip(tables, found.images, earlier, strict=True)
    ]
    document["data"] = tables if kept.images[0].name else tables[0]
    if job.time_delays and job.quasar:
        document["time_delays"] = _by_place(document["time_delays"], job.quasar.images)
    try:
        return replace(build_job(document, Path.cwd()), search=found.search)
    except InputError as error:
        raise InputError(f"the job does not suit what the search has now found: {error}") from None


def _related(band: Band, before: Band) -> Band:
    """Return an image without its table, but related to the other images as it was `before`."""
    settings = before.settings
    if any(settings.nominal_offset):  # the search has measured this shift, and has applied it
        new = band.settings
        settings = replace(settings, offset_x=new.offset_x, offset_y=new.offset_y)
    return replace(band, origin=replace(band.origin, data={}), settings=settings)


def _regions(band: Band, before: Band, job: Job) -> list[Any]:
    """Return the search's new regions and the user's own. If the user's add pixels, they rule."""
    own = own_regions(before, job)
    if all(map(_excludes, own)):
        return [*regions_of(band), *own]
    fitted = [region for region in regions_of(before) if not _excludes(region)]
    return [*fitted, *filter(_excludes, [*regions_of(band), *own])]


def _excludes(region: Mapping[str, Any]) -> bool:
    return bool(region.get(match("exclude", region) or ""))


def _truth(job: Job, found: Job) -> dict[str, float]:
    """Return a mock's true values, but for those of tables that may now mean another object."""
    same = [f"mass{i}" for i in (0, 1) if _profiles(job)[i : i + 1] == _profiles(found)[i : i + 1]]
    return {
        name: value
        for name, value in job.truth.items()
        if Address.of(name).group not in ("mass", "lens_light") or Address.of(name).label in same
    }


def _profiles(job: Job) -> list[str]:
    return [component.profile for component in job.mass]


def _by_place(delays: Entries, images: tuple[tuple[float, float], ...]) -> Entries:
    """Name the images of `[time_delays]` by their places, as a search may change their letters."""
    places = dict(zip(IMAGE_NAMES, images, strict=False))
    placed = {**delays, "reference": places[delays["reference"]]}
    if days := delays.get("days"):
        placed |= {"images": [places[name] for name in days], "days": list(days.values())}
    return placed


def _losses(job: Job, merged: Job, earlier: list[Band]) -> Iterator[str]:
    """Yield a warning for each of the user's choices that is replaced, or that binds the search."""
    replaced = [name for name, part in model_parts(job) if not is_searchs(part, job)]
    replaced += [f"truth.{name}" for name in job.truth if name not in merged.truth]
    replaced += [
        f"the offsets of {band.name}" for band in earlier if any(band.settings.nominal_offset)
    ]
    if replaced:
        yield (
            f"the search has replaced {', '.join(replaced)}, which you may have written or "
            "changed. Copy what you still want from the earlier job"
        )
    for before, band in zip(earlier, merged.images, strict=True):
        for text in _mask_losses(before, band, job):
            yield of_image(before.name, text)


def _mask_losses(before: Band, band: Band, job: Job) -> Iterator[str]:
    if not all(map(_excludes, own_regions(before, job))):
        yield (
            "the regions to fit were kept, as they may be your own. If they leave out an arc, "
            "delete data.region and search again"
        )
    if masks := mask_and_marks(before):
        if count := np.count_nonzero(masks[0] & masks[1] & (band.origin.data["mask"].data == 0)):
            yield f"the search has again masked {count} pixels that you had unmasked"
    elif "mask" in before.origin.data and job.search:
        yield (
            "all of data.mask was kept, as its header does not say which pixels the earlier search "
            "masked. To free those, delete data.mask and data.invert_mask, and search again"
        )
