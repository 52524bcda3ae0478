"""Decides what a lens's folder can keep when its row, files, job or place may have changed.

A job that `init` wrote starts again after any change but that of the redshifts. A job that the user
has edited is kept, and new redshifts, paths and resolutions are written into it. It is set aside
only if its row now means another object: another image, another cut-out, or a distant position.
"""

import logging
import math
import os
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from slit_hpc.data.catalogue.lenses import FILE_KEYS, REDSHIFTS, ListedLens
from slit_hpc.errors import InputError
from slit_hpc.io.atomic import PARTIAL
from slit_hpc.io.lock import WriterLock, guarded_name
from slit_hpc.io.plugins import plugin_checksum
from slit_hpc.version import LIKELIHOOD
from slit_hpc.workflows.survey.earlier import set_aside
from slit_hpc.workflows.survey.lens_job import LensJob
from slit_hpc.workflows.survey.places import name_from, places_of
from slit_hpc.workflows.survey.record import (
    JOB,
    PICTURE,
    RECORD,
    Record,
    Settings,
    changed_file,
    edited_file,
    read_record,
)
from slit_hpc.workflows.survey.roster import flags_of, recipe_of
from slit_hpc.workflows.survey.stamps import Stamp, same_content, stamp

log = logging.getLogger(__name__)

DRAFT = ".starting"  # the folder in which `init` writes, so that any other job is the user's
_OF_A_FIT = (RECORD, PICTURE, "posterior.h5", "report")
_UNREACHED = f"did not reach its edited job; make it there, or delete {JOB} to start again"
_SAME_LENS_ARCSEC = 2.0  # a position that is corrected by less still means the same lens


def resumed(lens: ListedLens, settings: Settings, folder: Path) -> Record:
    """Ready a locked folder for the lens as it is now, and return the record to go on from.

    The record has no `job` if `init` must write one. It has an outcome only while that is current.
    """
    _clear_leftovers(folder)
    old, flags = read_record(folder), flags_of(lens, settings)
    paths, inputs = [name_from(folder, path) for path in lens.files], list(map(stamp, lens.files))
    new = Record(
        lens.name, recipe_of(flags), paths, inputs, home=str(folder.resolve()), flags=flags
    )
    if not (folder / JOB).exists():
        return _afresh(lens, folder, old, new)
    if not (old and old.job):
        blank = Record(lens.name, "", [], [], home=old.home if old else "")
        return _followed(folder, blank, replace(new, is_edited=True))
    is_newly_edited = bool(edited_file(folder, old))
    new = replace(new, is_edited=old.is_edited or is_newly_edited)
    if new.is_edited and not _is_same_lens(folder, old, new):
        note = "its row now names another image or position, so its edited job was set aside"
        log.warning("%r: %s", lens.name, note)
        return _afresh(lens, folder, old, replace(new, is_edited=False, notes=[note]))
    same_files = len(old.inputs) == len(inputs) and all(map(same_content, old.inputs, inputs))
    is_same = same_files and old.likelihood == LIKELIHOOD
    if not new.is_edited and not (is_same and _changed_flags(old, new) <= set(REDSHIFTS)):
        return _afresh(lens, folder, old, new)
    notes = [note for note in old.notes if not (is_newly_edited and note.endswith(_UNREACHED))]
    new = replace(new, seconds=old.seconds, megabytes=old.megabytes, notes=notes)
    if old.outcome and old.outcome.method:
        if is_same and old.recipe == new.recipe and not changed_file(folder, old, lens.files):
            new = replace(new, outcome=old.outcome, settings=old.settings, chains=old.chains)
        else:
            set_aside(folder, [folder / name for name in _OF_A_FIT])
    return _followed(folder, old, new)


def adopted(folder: Path, record: Record) -> Record:
    """Ready the job that `init` has drafted for its own folder, and note its files."""
    draft = folder / DRAFT
    if taken := [path.name for path in draft.iterdir() if (folder / path.name).exists()]:
        raise InputError(f"its starter job would replace {folder / taken[0]}; rename that file")

    def new_name(name: str) -> str:
        is_outside = Path(name).name != name and (draft / name).is_file()
        return name_from(folder, draft / name) if is_outside else name

    drafted = {name_from(folder, path) for path in draft.iterdir()}
    job = LensJob(draft / JOB)
    named = {name_from(folder, path): path for path in job.files()}
    job.rename_files(new_name)
    job.save()
    stamps = {path.name if name in drafted else name: stamp(path) for name, path in named.items()}
    stamps = {name: value for name, value in stamps.items() if name not in record.paths}
    return replace(record, job={JOB: stamp(draft / JOB), **stamps})


def move_draft(folder: Path) -> None:
    """Move the drafted files into the lens's folder, the job last of all."""
    for path in sorted((folder / DRAFT).iterdir(), key=lambda file: file.name == JOB):
        path.rename(folder / path.name)


def _clear_leftovers(folder: Path) -> None:
    """Delete what killed processes have left. A command that still runs here makes it `Busy`."""
    for name in {guarded_name(path.name) for path in folder.glob(".*.lock")} - {RECORD}:
        with WriterLock(folder / name):
            pass
    for partial in folder.glob(f"{PARTIAL}*"):
        partial.unlink(missing_ok=True)
    shutil.rmtree(folder / DRAFT, ignore_errors=True)


def _afresh(lens: ListedLens, folder: Path, old: Record | None, new: Record) -> Record:
    """Set aside all that the folder holds of an earlier fit, but for the catalogue's own files."""
    inputs = {path.resolve() for path in lens.files}
    paths = [
        path
        for path in folder.iterdir()
        if (path.is_file() or path.name in _OF_A_FIT)
        and not (path.name.startswith(".") or path.resolve() in inputs)
    ]
    if paths != [folder / RECORD] or (old and old.outcome and old.outcome.method):
        set_aside(folder, paths)
    for checkpoint in folder.glob(".rpix*.pilot"):
        checkpoint.unlink()
    return new


def _followed(folder: Path, old: Record, new: Record) -> Record:
    """Bring into the job what the catalogue has changed since `old`, and note the job's files."""
    job, changed, row = LensJob(folder / JOB), _changed_flags(old, new), new.flags[0]
    _relink(job, folder, old, new)
    if changed & set(REDSHIFTS) or ("z_lens" in row and not (old.job or job.has("redshifts"))):
        stated = {"lens": row["z_lens"], "source": row["z_source"]} if "z_lens" in row else None
        job.state("redshifts", stated)
    if "r_pix" in changed and row["r_pix"]:
        job.state("source", {"r_pix": row["r_pix"]})
    job.save()
    named = {name_from(folder, path): path for path in (folder / JOB, *job.files())}
    before, notes = _inputs(old), list(new.notes)
    for cell, (name, now) in _inputs(new).items():  # the job names a copy of a given mask
        if cell in before and name not in named and not same_content(before[cell][1], now):
            changed.add(cell[1])
    if unreached := sorted(changed - {*REDSHIFTS, "r_pix", "ra", "dec"}):
        notes.append(f"the change of {', '.join(unreached)} {_UNREACHED}")
        log.warning("%r: %s", new.name, notes[-1])
    stamps = {name: stamp(path) for name, path in named.items() if name not in new.paths}
    modules = {name: plugin_checksum(name) for name in job.plugins() if not name.endswith(".py")}
    return replace(new, job=stamps, modules=modules, notes=notes)


def _relink(job: LensJob, folder: Path, old: Record, new: Record) -> None:
    """Have the job name the catalogue's files where they are now, and any others that moved."""
    now = _inputs(new)
    moves = {
        os.path.realpath(place): now[cell][0]
        for cell, (name, _) in _inputs(old).items()
        if cell in now and now[cell][0] != name
        for place in places_of(name, folder, old.home)
    }

    def new_name(name: str) -> str:
        places = places_of(name, folder, old.home)
        if moved := next(filter(None, (moves.get(os.path.realpath(p)) for p in places)), None):
            return moved
        place = next(filter(os.path.isfile, places), places[0])
        return name if place == places[0] else name_from(folder, place)

    job.rename_files(new_name)


def _changed_flags(old: Record, new: Record) -> set[str]:
    pairs = zip(old.flags, new.flags, strict=False)
    changed = {key for a, b in pairs for key in a | b if a.get(key) != b.get(key)}
    return changed | ({"band"} if old.flags and len(old.flags) != len(new.flags) else set())


def _inputs(record: Record) -> dict[tuple[int, str], tuple[str, Stamp]]:
    """Return the name and the stamp of each of the catalogue's files, by row and column."""
    cells = ((i, key) for i, row in enumerate(record.flags) for key in FILE_KEYS if key in row)
    return dict(zip(cells, zip(record.paths, record.inputs, strict=True), strict=False))


def _is_same_lens(folder: Path, old: Record, new: Record) -> bool:
    """Tell whether the catalogue's first row still means the object that the job was made for."""
    if not same_content(old.inputs[0], new.inputs[0]):
        places = map(os.path.realpath, places_of(old.paths[0], folder, old.home))
        if os.path.realpath(folder / new.paths[0]) not in places:
            return False
    changed = _changed_flags(old, new)
    if "cutout" in changed:
        return False
    facts = old.outcome.facts if old.outcome else {}
    before = next((row for row in (*old.flags[:1], facts) if {"ra", "dec"} <= row.keys()), None)
    if not (changed & {"ra", "dec"} and before and {"ra", "dec"} <= new.flags[0].keys()):
        return True
    return _arcseconds_between(before, new.flags[0]) < _SAME_LENS_ARCSEC


def _arcseconds_between(one: Mapping[str, Any], other: Mapping[str, Any]) -> float:
    from astropy.coordinates import SkyCoord

    try:
        a, b = (SkyCoord(float(row["ra"]), float(row["dec"]), unit="deg") for row in (one, other))
    except ValueError:  # an RA that fills blank cells is stored as it was typed, as in 10:00:24
        return math.inf
    return float(a.separation(b).arcsec)
