"""The least changes to the tables that a user typed, after which they describe another job.

One job can be typed in many ways: keys may be in any letter case, and defaults may be left out. So
a typed table is judged by its meaning, which is what the reader makes of it. Only the keys whose
meaning differs are changed, and the table is then read again. No file's pixels are read, and no
plugin is run.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from slit_hpc.data.fits.extensions import EXTENSIONS
from slit_hpc.data.fits.images import FitsName
from slit_hpc.data.reader import KEYS
from slit_hpc.data.table import Table
from slit_hpc.data.words import match
from slit_hpc.errors import InputError
from slit_hpc.io.jobfile import settings
from slit_hpc.io.jobfile.band_tables import BAND_KEYS, data_keys, read_band_settings
from slit_hpc.io.jobfile.component_tables import read_component
from slit_hpc.io.jobfile.job_tables import (
    SETTINGS,
    Entries,
    component_entries,
    job_tables,
    relation_entries,
    setting_entries,
)
from slit_hpc.io.jobfile.quasar_tables import read_quasar, read_time_delays
from slit_hpc.io.jobfile.reader import FORMAT_VERSION, read_truth
from slit_hpc.io.jobfile.search_table import read_search
from slit_hpc.io.jobfile.toml_values import is_same, pair_up, plain
from slit_hpc.io.old_formats.job_file import upgrade_job
from slit_hpc.model.components import GROUPS, Tied
from slit_hpc.model.job import Job

_ROUNDS = 3  # one change may call for another, as a new start does for a mean that was left out
_LEFT_OUT = {"multipoles": True, "source": {}, "sampler": {}}  # what it is to omit these tables
_READERS: dict[str, Callable[[Any, Job], Any]] = {
    "multipoles": lambda typed, job: settings.read_multipoles(typed, job.mass),
    "quasar": lambda typed, job: read_quasar(typed),
    "time_delays": read_time_delays,
    "source": lambda typed, job: settings.read_source(typed, bool(job.source_light)),
    "sampler": lambda typed, job: settings.read_sampler(typed),
    "redshifts": lambda typed, job: settings.read_redshifts(typed),
    "search": lambda typed, job: read_search(typed),
    "truth": read_truth,
}


def revised_tables(document: Entries, job: Job, folder: Path) -> Entries:
    """Return a job file's content, changed so that in `folder` it loads to `job`."""
    version = document.get(match("format_version", document) or "", FORMAT_VERSION)
    revised, tables = dict(upgrade_job(document, version)), job_tables(job, folder)
    for name in "format_version", "plugins", "data", *GROUPS, *SETTINGS:
        key = match(name, revised) or name
        typed, wanted = revised.get(key, _LEFT_OUT.get(name)), tables.get(name)
        if name == "sampler":
            wanted = wanted or {}
        if typed is not None and wanted is not None:
            wanted = _revised(name, typed, wanted, job, folder)
        if wanted is None or (key not in document and is_same(wanted, _LEFT_OUT.get(name))):
            revised.pop(key, None)
        else:
            revised[key] = wanted
    return revised


def _revised(name: str, typed: Any, wanted: Any, job: Job, folder: Path) -> Any:
    """Return what is to stand under one name at the top of the file."""
    if name in SETTINGS:
        return _reconciled(typed, wanted, partial(_setting_meaning, name, job))
    if name == "format_version":
        return wanted
    old, new = (value if isinstance(value, list) else [value] for value in (typed, wanted))
    entries = list(new)
    for index, partner in pair_up(old, new).items():
        if name == "plugins":
            meaning = partial(_path_meaning, new[index], folder)
        elif name == "data":
            meaning = partial(_image_meaning, new[index], folder, job, index)
        else:
            meaning = partial(_component_meaning, name, job)
        entries[index] = _reconciled(old[partner], new[index], meaning)
    is_single = isinstance(wanted, dict) if name == "data" else not isinstance(typed, list)
    return entries[0] if is_single and not entries[1:] else entries


def _reconciled(typed: Any, wanted: Any, meaning: Callable[[Any], Any]) -> Any:
    """Return `typed` with the changes after which its meaning is `wanted`."""
    with suppress(InputError):
        for _ in range(_ROUNDS):
            if is_same(current := plain(meaning(typed)), wanted):
                return typed
            typed = _patched(typed, current, wanted)
    return _respelt(wanted, typed)


def _patched(typed: Any, current: Any, wanted: Any) -> Any:
    """Change those keys of `typed` for which its `current` meaning differs from the wanted one."""
    if not all(isinstance(table, dict) for table in (typed, current, wanted)):
        return wanted
    unwanted = {match(key, typed) for key in current.keys() - wanted.keys()}
    patched = {key: value for key, value in typed.items() if key not in unwanted}
    for key, value in wanted.items():
        if not is_same(current.get(key), value):
            as_typed = match(key, patched) or key
            patched[as_typed] = _patched(patched.get(as_typed), current.get(key), value)
    return patched


def _respelt(wanted: Any, typed: Any) -> Any:
    """Return `wanted` in full, with its keys in the user's spelling and order."""
    if not (isinstance(wanted, dict) and isinstance(typed, dict)):
        return wanted
    as_typed = {key: word for word in typed if (key := match(word, wanted))}
    kept = {word: _respelt(wanted[key], typed[word]) for key, word in as_typed.items()}
    return kept | {key: value for key, value in wanted.items() if key not in as_typed}


def _setting_meaning(name: str, job: Job, typed: Any) -> Any:
    entries = setting_entries(name, replace(job, **{name: _READERS[name](typed, job)}))
    return {} if entries is None else entries


def _component_meaning(group: str, job: Job, typed: Entries) -> Entries:
    component = read_component(group, group, typed, [b.name for b in job.images if b.name])
    parameters, known = dict(component.parameters), dict(job.parameters())
    for key, parameter in parameters.items():
        if isinstance(parameter, Tied) and (target := match(parameter.target, known)):
            parameters[key] = known[target] if isinstance(known[target], Tied) else Tied(target)
    return component_entries(replace(component, parameters=parameters))


def _image_meaning(wanted: Entries, folder: Path, job: Job, index: int, typed: Entries) -> Entries:
    band = job.images[index]
    table = Table(f"data{index}", typed, (*BAND_KEYS, *KEYS) if band.name else KEYS)
    entries = {
        key: _path_meaning(wanted.get(key), folder, value) if key in EXTENSIONS else value
        for key, value in data_keys(table).items()
    }
    if not band.name:
        return entries
    relations = read_band_settings(table, band, job.images[:index])
    return {"name": relations.name, **entries, **relation_entries(relations, index == 0)}


def _path_meaning(wanted: Any, folder: Path, typed: Any) -> Any:
    """Return `wanted` if the typed path leads from `folder` to the same plane of the same file."""
    if isinstance(wanted, str) and isinstance(typed, str):
        with suppress(InputError, OSError):
            one, other = (FitsName.parse(text, folder) for text in (wanted, typed))
            if one.extension == other.extension and os.path.samefile(one.path, other.path):
                return wanted
    return typed
