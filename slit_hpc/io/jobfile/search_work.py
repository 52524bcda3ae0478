"""Tells the parts of a job that the search wrote from those that the user has added or changed.

The search stores a checksum of each region and each table of mass or light that it wrote, and marks
the pixels that it masked. All that lacks such a mark is the user's.
"""

import json
import zlib
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from slit_hpc.data.masks.keys import read_mask
from slit_hpc.data.masks.search_marks import marked_pixels
from slit_hpc.data.masks.shapes import region_mask
from slit_hpc.data.reader import open_data
from slit_hpc.data.table import Table
from slit_hpc.io.jobfile.toml_values import plain
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band
from slit_hpc.model.components import Component, Free, Tied
from slit_hpc.model.job import Job


def checksum(value: Any) -> str:
    """Return six hexadecimal digits for a value of a job file, however its numbers are typed."""
    in_floats = json.loads(
        json.dumps(plain(value)), parse_int=float, parse_float=lambda text: float(text) + 0.0
    )
    return f"{zlib.crc32(json.dumps(in_floats, sort_keys=True).encode()) % 2**24:06x}"


def is_searchs(value: Any, job: Job) -> bool:
    """Whether a region, a warning or one of `model_parts` is as the job's search wrote it."""
    return job.search is not None and checksum(value) in job.search.checksums


def model_parts(job: Job) -> Iterator[tuple[str, Any]]:
    """Yield the name and the content of each part of the model that a search writes afresh.

    Starting values are left out, as a fit moves them, and so is the main slope, which is kept.
    """
    for group, label, component in job.components():
        if group in ("mass", "lens_light"):
            yield label, _priors(component, "gamma" if label == "mass0" else "")
    if job.quasar:
        yield "quasar.images", job.quasar.images


def _priors(component: Component, left_out: str) -> list[Any]:
    parameters = {
        key: asdict(replace(p, value=0.0)) if isinstance(p, Free) else p
        for key, p in component.parameters.items()
        if key != left_out
    }
    ties = {key: p.target for key, p in parameters.items() if isinstance(p, Tied)}
    return [component.profile, component.bands, parameters | ties, component.options]


def regions_of(band: Band) -> list[Any]:
    """Return the entries of an image's `region`."""
    return Table("data", {"region": band.origin.data.get("region")}, ["region"]).tables("region")


def own_regions(band: Band, job: Job) -> list[Any]:
    """Return the entries of an image's `region` that the user has added or changed."""
    return [region for region in regions_of(band) if not is_searchs(region, job)]


def mask_and_marks(band: Band) -> tuple[Array, Array] | None:
    """Return the pixels that an image's `mask` allows now, and those that a search left out of it.

    None is returned if the image has no mask, or one that bears no search's marks.
    """
    if "mask" not in band.origin.data:
        return None
    files = open_data({**band.origin.data, "region": None}, Path.cwd())
    allowed = read_mask(files, band.observation.grid)
    marks = marked_pixels(files.header("mask"), files.shape) if "mask" in files.opened else None
    return None if marks is None else (allowed, marks)


def left_out_by_search(band: Band, job: Job) -> Array | None:
    """Return the pixels that only the search's mask and regions keep from the fit, if known."""
    if not (masks := mask_and_marks(band)):
        return None
    own = Table("data", {"region": own_regions(band, job)}, ["region"])
    wanted = (masks[0] | masks[1]) & region_mask(own, "region", band.observation.grid)
    return wanted & ~band.observation.mask
