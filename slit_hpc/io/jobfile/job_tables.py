"""From a job to the tables of its file: the inverse of the reader."""

import os
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from slit_hpc.data.fits.extensions import EXTENSIONS
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.io.jobfile.priors import parameter_entry
from slit_hpc.io.jobfile.quasar_tables import time_delay_entries
from slit_hpc.io.jobfile.reader import FORMAT_VERSION
from slit_hpc.io.jobfile.search_table import search_entries
from slit_hpc.io.jobfile.settings import idle_keys
from slit_hpc.io.jobfile.toml_values import plain
from slit_hpc.model.band import Band, BandSettings
from slit_hpc.model.components import GROUPS, OFFSET_KEYS, Component
from slit_hpc.model.job import Job

Entries = dict[str, Any]

# The tables of which a job has at most one. Each is also an attribute of `Job`.
SETTINGS = (
    *("multipoles", "quasar", "time_delays", "source"),
    *("sampler", "redshifts", "search", "truth"),
)


def job_tables(job: Job, folder: Path) -> Entries:
    """Return the content of a job's file as plain values, with paths as seen from `folder`."""
    images = [_image_entries(band, folder, index == 0) for index, band in enumerate(job.images)]
    tables = {
        "format_version": FORMAT_VERSION,
        "plugins": [_relative(plugin, folder) for plugin in job.plugins] or None,
        "data": images if job.images[0].name else images[0],
        **{group: list(map(component_entries, getattr(job, group))) or None for group in GROUPS},
    }
    return plain(tables | {name: setting_entries(name, job) for name in SETTINGS})


def setting_entries(name: str, job: Job) -> Any:
    """Return one of the tables in `SETTINGS`, or None if the job has no need of it."""
    value = getattr(job, name)
    if not value:
        return False if name == "multipoles" else None
    match name:
        case "time_delays":
            return time_delay_entries(value)
        case "source":
            entries = {"r_pix": value.r_pix, **_changed(value)}
            entries |= {"solver": value.solver} if job.source_light else {}
            idle = idle_keys(solver_of(value))
            return {key: entry for key, entry in entries.items() if key not in idle}
        case "sampler":
            return _changed(value) or None
        case "redshifts":
            return dict(zip(("lens", "source"), value, strict=True))
        case "search":
            return search_entries(value)
        case "truth":
            return dict(value)
    return asdict(value)


def component_entries(component: Component) -> Entries:
    """Return the table of one profile of mass or light."""
    parameters = {key: parameter_entry(p) for key, p in component.parameters.items()}
    names = component.bands
    shown_in = {"band": names if names[1:] else names[0]} if names else {}
    return {"profile": component.profile, **shown_in, **parameters, **component.options}


def relation_entries(settings: BandSettings, is_first: bool) -> Entries:
    """Return the keys of a `[[data]]` table that relate its image to the others.

    The offsets of any image but the first are free unless they are stated, so they always are.
    """
    offsets = {key: parameter_entry(getattr(settings, key)) for key in OFFSET_KEYS}
    entries = {key: entry for key, entry in offsets.items() if entry or not is_first}
    if settings.same_source_as:
        entries |= {"same_source_as": settings.same_source_as, "flux_scale": settings.flux_scale}
    if settings.structure_from:
        entries["structure_from"] = settings.structure_from
    return entries


def _image_entries(band: Band, folder: Path, is_first: bool) -> Entries:
    data = {k: _relative(v, folder) if k in EXTENSIONS else v for k, v in band.origin.data.items()}
    if not band.name:
        return data
    if is_first and any(centre := band.observation.grid.centre):
        data.setdefault("image_center", centre)  # a blank image that was left out may have set it
    return {"name": band.name, **data, **relation_entries(band.settings, is_first)}


def _changed(settings: Any) -> Entries:
    """Return the fields of a dataclass that differ from their defaults."""
    values = ((f, getattr(settings, f.name)) for f in fields(settings))
    return {
        f.name: parameter_entry(value) if f.name.startswith("offset") else value
        for f, value in values
        if value != f.default
    }


def _relative(value: Any, folder: Path) -> Any:
    """Name a nearby file relative to the job's folder, so that the two can be moved together."""
    if not isinstance(value, str) or not os.path.isabs(value):
        return value
    real = Path(value).parent.resolve() / Path(value).name
    relative = os.path.relpath(real, folder.resolve())
    return value if Path(relative).parts.count("..") > 1 else relative
