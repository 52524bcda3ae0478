"""The list of every lens that a survey's folder has been given, from whichever catalogue."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from slit_hpc.data.catalogue.lenses import FILE_KEYS, ListedLens
from slit_hpc.data.lens_options import OPTIONS
from slit_hpc.errors import InputError
from slit_hpc.io.old_formats.survey import tabled_lenses
from slit_hpc.version import LIKELIHOOD
from slit_hpc.workflows.survey.places import whereabouts
from slit_hpc.workflows.survey.record import LensFolder, Record, Settings, changed_file

FORMAT_VERSION = 1
ROSTER = "lenses.json"
_STORED_AS = {"user_cells": "own"}  # the attributes of `Entry` that have another key in the file


@dataclass(frozen=True)
class Entry:
    """What was last asked of a lens, which is all that it takes to judge and show its record."""

    name: str
    problem: str = ""
    recipe: str = ""  # a digest of the lens's options; empty if a cell is bad
    files: Sequence[str] = ()  # the files that the lens's rows name
    home: str = ""  # where the survey's folder lay
    settings: Settings | None = None
    numbers: Mapping[str, float] = field(default_factory=dict)  # its RA, Dec and redshifts
    user_cells: Mapping[str, str] = field(default_factory=dict)  # in columns that no fit reads
    units: Mapping[str, str] = field(default_factory=dict)  # of the user's columns, by heading

    @classmethod
    def of(cls, lens: ListedLens, settings: Settings, out: Path) -> "Entry":
        """Return the entry of a catalogue's lens, in the survey at the resolved path `out`."""
        recipe = recipe_of(flags_of(lens, settings)) if lens.rows else ""
        asked = lens.problem, recipe, list(map(str, lens.files)), str(out), settings
        return cls(lens.name, *asked, lens.numbers, lens.user_cells, lens.units)

    def finished(self, out: Path, likelihood: int = LIKELIHOOD) -> Record | None:
        """Return the lens's record, if it holds a current outcome of the given likelihood.

        While one of the lens's files is away nothing can replace its fit, and so that fit stands.
        """
        folder = LensFolder(out, self.name)
        record = folder.load() if self.recipe or not self.problem else None
        if not (record and record.outcome and record.likelihood == likelihood):
            return None
        if self.problem:
            names = ([Path(name).name for name in paths] for paths in (self.files, record.paths))
            if not record.outcome.method or next(names) != next(names):
                return None
        elif self.recipe and self.recipe != record.recipe:
            return None
        inputs = list(map(Path, self.files))
        if self.home != str(out):  # the survey has moved, and perhaps its files with it
            inputs = [whereabouts(os.path.relpath(p, self.home), out, self.home) for p in inputs]
        return None if changed_file(folder.path, record, inputs) else record


def flags_of(lens: ListedLens, settings: Settings) -> list[dict[str, Any]]:
    """Return the options of each row, in the form in which a record stores them.

    A number that `init` takes for each image is stored as a list of one. A file counts by its
    content, so only the FITS extension in its name is kept.
    """
    files = iter(lens.files)
    listed = {name for name, option in OPTIONS.items() if option.per_image}
    return [
        {k: [value] if k in listed else value for k, value in row.items() if value is not None}
        | {k: row[k].removeprefix(str(next(files))) for k in FILE_KEYS if row[k]}
        | {"r_pix": list(settings.r_pix)}
        for row in lens.rows
    ]


def recipe_of(flags: Sequence[Mapping[str, Any]]) -> str:
    """Return the digest of a lens's options, by which a change of any of them is noticed."""
    return hashlib.sha256(json.dumps(flags, sort_keys=True).encode()).hexdigest()[:32]


def read_roster(out: Path, summary: dict[str, Any]) -> list[Entry]:
    """Return the entries of a survey's folder, in the order of its tables."""
    try:
        if not (path := out / ROSTER).exists():
            return [Entry(**fields) for fields in tabled_lenses(out, summary)]
        return list(map(_restored, json.loads(path.read_bytes())["lenses"]))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged; delete it, and run each catalogue again") from None


def _restored(stored: Mapping[str, Any]) -> Entry:
    attributes = {key: name for name, key in _STORED_AS.items()}
    fields = {attributes.get(key, key): value for key, value in stored.items()}
    fields["settings"] = Settings(**stored["settings"])
    return Entry(**fields)


def as_json(entries: Sequence[Entry]) -> bytes:
    """Return the content of lenses.json, which `read_roster` reads."""
    lenses = [{_STORED_AS.get(k, k): v for k, v in vars(entry).items()} for entry in entries]
    content = {"format_version": FORMAT_VERSION, "lenses": lenses}
    return json.dumps(content, default=vars).encode()
