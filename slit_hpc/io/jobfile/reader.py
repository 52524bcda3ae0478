"""Reads and validates a job."""

import logging
import math
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from slit_hpc.errors import InputError
from slit_hpc.io.fits.images import find_file
from slit_hpc.io.jobfile import toml_file
from slit_hpc.io.jobfile.component_tables import check_shapes, read_components, resolve_ties
from slit_hpc.io.jobfile.data_table import open_data, read_data
from slit_hpc.io.jobfile.earlier import same_inputs
from slit_hpc.io.jobfile.mask_keys import polarity_doubts
from slit_hpc.io.jobfile.preparation.doubts import data_doubts
from slit_hpc.io.jobfile.settings import (
    read_multipoles,
    read_redshifts,
    read_sampler,
    read_search,
    read_source,
)
from slit_hpc.io.jobfile.table import Table
from slit_hpc.model import limits
from slit_hpc.model.job import GROUPS, Job, Origin
from slit_hpc.model.observation import Observation
from slit_hpc.profiles.registry import load_plugins, lookup

FORMAT_VERSION = 1
_KEYS = (
    "format_version",
    "plugins",
    "data",
    *GROUPS,
    "multipoles",
    "source",
    "sampler",
    "redshifts",
    "search",
    "truth",
)
log = logging.getLogger(__name__)


def load_job(path: str | os.PathLike[str]) -> Job:
    """Read a job file and the FITS files that it names.

    Args:
        path: The TOML file. Names inside it are relative to its folder.

    Returns:
        The checked job, with its data cleaned and in memory.

    Raises:
        InputError: Anything is wrong with them. The message names the key and the value.
    """
    return load_for_run(path, None)


def load_for_run(path: str | os.PathLike[str], stored: Job | None) -> Job:
    """The same, but unchanged inputs that are now refused give the arrays of the `stored` job."""
    file = Path(path).expanduser().absolute()
    try:
        text = toml_file.read_text(file)
        job = build_job(toml_file.parse(text), file.parent, stored)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return replace(job, origin=replace(job.origin, path=file, text=text))


def build_job(document: Any, folder: Path, stored: Job | None = None) -> Job:
    """A job from the tables of a job file, in which arrays may stand in for file names."""
    root = Table("", document, _KEYS)
    if root.whole("format_version", 1, math.inf, default=1) > FORMAT_VERSION:
        root.refuse("format_version", f"this release reads up to {FORMAT_VERSION}; upgrade it")
    if "data" not in root:
        raise InputError("there is no [data] table, which names the image, the PSF and the noise")
    plugins = _plugins(root, folder)
    load_plugins(plugins)
    groups: dict[str, Any] = {group: read_components(root, group) for group in GROUPS}
    if not groups["mass"]:
        raise InputError('there is no [[mass]] table; add one, such as profile = "SIE"')
    source = read_source(root.content.get("source", {}), bool(groups["source_light"]))
    sampler = read_sampler(root.content.get("sampler", {}))
    redshifts = read_redshifts(root["redshifts"]) if "redshifts" in root else None
    multipoles = None
    if "multipoles" in root:
        multipoles = read_multipoles(root["multipoles"], groups["mass"][0])
    observation, origin = _data(root["data"], folder, stored)
    job = Job(
        observation,
        source=source,
        sampler=sampler,
        redshifts=redshifts,
        plugins=plugins,
        origin=origin,
        search=read_search(root["search"]) if "search" in root else None,
        multipoles=multipoles,
        **groups,
    )
    job = replace(resolve_ties(job), truth=_truth(root, job))
    _check(job)
    notes = (*origin.notes, *(() if stored else polarity_doubts(job)))
    for note in (*notes, *data_doubts(observation)):
        log.warning("%s", note)
    return replace(job, origin=replace(origin, notes=notes))


def _data(content: Any, folder: Path, stored: Job | None) -> tuple[Observation, Origin]:
    try:
        return read_data(open_data(content, folder))
    except InputError as error:
        if not stored or not same_inputs(stored.origin, content, folder):
            raise
        log.warning(
            "the run goes on with the data that it stored, though a new one would not: %s", error
        )
        return stored.observation, stored.origin


def _plugins(root: Table, folder: Path) -> tuple[str, ...]:
    entry = root.content.get("plugins", [])
    names = [entry] if isinstance(entry, str) else entry
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
        root.refuse("plugins", "must be a list of module names or .py files")
    try:
        return tuple(str(find_file(n, folder)) if n.endswith(".py") else n for n in names)
    except InputError as error:
        root.refuse("plugins", str(error))


def _truth(root: Table, job: Job) -> dict[str, float]:
    """TOML reads `mass0.e1 = 0.1` as a table within a table, and `"mass0.e1" = 0.1` as one key."""
    content = root.content.get("truth", {})
    if isinstance(content, Mapping):
        nested = {k: v for k, v in content.items() if isinstance(v, Mapping)}
        content = {k: v for k, v in content.items() if k not in nested}
        content.update({f"{k}.{name}": v for k in nested for name, v in nested[k].items()})
    table = Table("truth", content, dict(job.parameters()))
    return {name: table.number(name) for name in table.content}


def _check(job: Job) -> None:
    check_shapes(job)
    for r_pix in job.source.r_pix:
        limits.check_source_grid(job, r_pix)
    if job.sampler.walkers is not None:
        limits.check_walkers(job, job.sampler.walkers)
    pixel = job.observation.grid.pixel_scale
    if job.source.size is not None and job.source.size < 4 * pixel:
        raise InputError(
            f"source.size = {job.source.size:g}: must be at least {4 * pixel:g} arcsec (4 pixels)"
        )
    counts = Counter((group, component.profile) for group, _, component in job.components())
    for (group, name), count in counts.items():
        if count > 1 and not lookup(group, name).repeatable:
            raise InputError(f"only one [[{group}]] can be {name}")
