"""Reads and validates a job."""

import logging
import math
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from slit_hpc.data.doubts import data_doubts
from slit_hpc.data.fits.images import find_file
from slit_hpc.data.masks.keys import polarity_doubts
from slit_hpc.data.table import Table
from slit_hpc.errors import InputError
from slit_hpc.inversion.solvers import SOLVERS, solver_of
from slit_hpc.io.jobfile import toml_file
from slit_hpc.io.jobfile.band_tables import image_names, naming, of_image, read_bands
from slit_hpc.io.jobfile.component_tables import check_shapes, read_components, resolve_ties
from slit_hpc.io.jobfile.quasar_tables import check_quasar, read_quasar, read_time_delays
from slit_hpc.io.jobfile.search_table import read_search
from slit_hpc.io.jobfile.settings import read_multipoles, read_redshifts, read_sampler, read_source
from slit_hpc.io.old_formats.job_file import upgrade_job
from slit_hpc.io.plugins import load_own_plugins, plugin_checksum
from slit_hpc.model import size_limits
from slit_hpc.model.band import Band
from slit_hpc.model.components import GROUPS
from slit_hpc.model.job import Job
from slit_hpc.profiles.registry import lookup

FORMAT_VERSION = 3
_KEYS = (
    "format_version",
    "plugins",
    "data",
    *GROUPS,
    "multipoles",
    "quasar",
    "time_delays",
    "source",
    "sampler",
    "redshifts",
    "search",
    "truth",
)
log = logging.getLogger(__name__)


def load_job(path: str | os.PathLike[str]) -> Job:
    """Read a job file and the data files that it names.

    The data are checked and cleaned as they are read: pixels without data are masked, the noise is
    compared with the sky, and the PSF is brought onto the image's pixels. Each change to the data
    is logged as a warning. Any plugins that the job names are run.

    Args:
        path: The TOML file. Relative paths inside it start from its folder.

    Returns:
        The checked job, with its data in memory.

    Raises:
        InputError: The job or one of its files is missing or wrong. The message names the key, its
            value and what is allowed.
    """
    file = Path(path).expanduser().absolute()
    try:
        text = toml_file.read_text(file)
        job = build_job(toml_file.parse(text), file.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return replace(job, path=file, text=text)


def build_job(document: Any, folder: Path) -> Job:
    """A job from the tables of a job file, in which arrays may stand in for file names."""
    root = Table("", document, _KEYS)
    if (version := root.whole("format_version", 1, math.inf, FORMAT_VERSION)) > FORMAT_VERSION:
        root.refuse("format_version", f"this release reads up to {FORMAT_VERSION}; upgrade it")
    root = Table("", upgrade_job(root.content, version), _KEYS)
    if "data" not in root:
        raise InputError("there is no [data] table, which names the image, the PSF and the noise")
    plugins = _plugins(root, folder)
    load_own_plugins(plugins)
    names = image_names(root)
    groups: dict[str, Any] = {group: read_components(root, group, names) for group in GROUPS}
    if not groups["mass"]:
        raise InputError('there is no [[mass]] table; add one, such as profile = "SIE"')
    source = read_source(root.content.get("source", {}), bool(groups["source_light"]))
    sampler = read_sampler(root.content.get("sampler", {}))
    redshifts = read_redshifts(root["redshifts"]) if "redshifts" in root else None
    multipoles = read_multipoles(root.content.get("multipoles", True), groups["mass"])
    quasar = read_quasar(root["quasar"]) if "quasar" in root else None
    job = Job(
        tuple(read_bands(root, folder)),
        source=source,
        sampler=sampler,
        redshifts=redshifts,
        plugins=plugins,
        plugin_checksums=tuple(map(plugin_checksum, plugins)),
        search=read_search(root["search"]) if "search" in root else None,
        multipoles=multipoles,
        quasar=quasar,
        **groups,
    )
    if "time_delays" in root:
        job = replace(job, time_delays=read_time_delays(root["time_delays"], job))
    job = replace(resolve_ties(job), truth=read_truth(root.content.get("truth", {}), job))
    _check(job)
    return job.with_bands(_with_notes(job, band) for band in job.images)


def _with_notes(job: Job, band: Band) -> Band:
    with naming(band.name):
        notes = (*band.origin.notes, *polarity_doubts(job, band))
    for note in (*notes, *data_doubts(band.observation, refits_psf=bool(job.quasar))):
        log.warning("%s", of_image(band.name, note))
    return replace(band, origin=replace(band.origin, notes=notes))


def _plugins(root: Table, folder: Path) -> tuple[str, ...]:
    entry = root.content.get("plugins", [])
    names = [entry] if isinstance(entry, str) else entry
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
        root.refuse("plugins", "must be a list of module names or .py files")
    try:
        return tuple(str(find_file(n, folder)) if n.endswith(".py") else n for n in names)
    except InputError as error:
        root.refuse("plugins", str(error))


def read_truth(content: Any, job: Job) -> dict[str, float]:
    """Read the `[truth]` table: the true values of a mock's parameters, by their full names.

    TOML reads `mass0.e1 = 0.1` as a table within a table, and `"mass0.e1" = 0.1` as one key.
    """
    if isinstance(content, Mapping):
        nested = {k: v for k, v in content.items() if isinstance(v, Mapping)}
        content = {k: v for k, v in content.items() if k not in nested}
        content.update({f"{k}.{name}": v for k in nested for name, v in nested[k].items()})
    table = Table("truth", content, dict(job.parameters()))
    return {name: table.number(name) for name in table.content}


def _check(job: Job) -> None:
    check_shapes(job)
    for r_pix in job.source.r_pix:
        size_limits.check_source_grid(job, r_pix)
    if job.sampler.walkers is not None:
        size_limits.check_walkers(job, job.sampler.walkers)
    pixel = max(band.observation.grid.pixel_scale for band in job.bands.values())
    if job.source.size is not None and job.source.size < 4 * pixel:
        raise InputError(
            f"source.size = {job.source.size:g}: must be at least {4 * pixel:g} arcsec (4 pixels)"
        )
    for band in job.bands.values():
        counts = Counter((group, c.profile) for group, _, c in job.components() if band.shows(c))
        for (group, name), count in counts.items():
            if count > 1 and not lookup(group, name).repeatable:
                raise InputError(of_image(band.name, f"only one [[{group}]] can be {name}"))
    _check_solver(job)
    if job.quasar:
        check_quasar(job)


def _check_solver(job: Job) -> None:
    solver = solver_of(job.source)
    if (job.is_multiband or job.quasar) and not solver.joint:
        able = " or ".join(name for name, other in SOLVERS.items() if other.joint)
        raise InputError(
            f'source.solver = "{solver.name}" fits one image and no quasar; allowed here: {able}'
        )
    for label, band in job.bands.items() if not solver.pixelated_source else ():
        if band.settings.same_source_as or band.settings.structure_from:
            key = "same_source_as" if band.settings.same_source_as else "structure_from"
            raise InputError(
                f"{label}.{key} applies only to a pixelated source. Every image has its "
                "own amplitudes of a [[source_light]]"
            )
        if not any(map(band.shows, job.source_light)):
            raise InputError(f"the image {band.name} has no source; give it a [[source_light]]")
