"""From a catalogue's rows to its lenses. A bad cell spoils its own lens, and no other."""

import argparse
import logging
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from slit_hpc.data.catalogue.cells import Numbers, conversion
from slit_hpc.data.catalogue.columns import Column, header_score, name_unused, read_columns
from slit_hpc.data.catalogue.mosaics import unplaced
from slit_hpc.data.catalogue.table_file import Line, read_table
from slit_hpc.data.fits.images import FitsName
from slit_hpc.data.words import match, suggestion
from slit_hpc.errors import InputError

log = logging.getLogger(__name__)

Flags = dict[str, Any]  # those of `init`, for one image

FILE_KEYS = ("image", "psf", "noise_map", "variance_map", "weight_map", "mask")
REDSHIFTS = ("z_lens", "z_source")
_TEXT_KEYS = ("image", "psf", "band")
_PLACE = ("ra", "dec")
# The rows of a lens need state these only once, and must agree on them.
_OF_LENS = (
    *("quasar", "center", "theta_e", "lens_light", "free_slope", "no_multipoles"),
    *REDSHIFTS,
    *_PLACE,
)
_YES, _NO = ("yes", "true", "1", "1.0", "y", "t"), ("no", "false", "0", "0.0", "n", "f")
BLANK = ("", "nan", "-", "--", "---", "–", "—", "n/a", "#n/a", "na", "null")


@dataclass(frozen=True)
class ListedLens:
    """One lens of a catalogue. With a `problem`, it cannot be fitted."""

    name: str
    rows: tuple[Flags, ...] = ()  # none if a cell is bad, but all if only a file is missing
    files: tuple[Path, ...] = ()  # each that the rows name, in the order of `FILE_KEYS`
    problem: str = ""
    numbers: Mapping[str, float] = field(default_factory=dict)  # its RA, Dec and redshifts
    own: Mapping[str, str] = field(default_factory=dict)  # the cells of the user's own columns
    units: Mapping[str, str] = field(default_factory=dict)  # of those columns


def read_catalogue(
    path: Path, actions: Sequence[argparse.Action], given: Flags
) -> list[ListedLens]:
    """`actions` parse the columns. A blank cell takes the value `given` on the command line."""
    parsers = {action.dest: action for action in actions}
    known = ["name", *_TEXT_KEYS, *parsers]
    try:
        columns, lines = read_columns(read_table(path, header_score), known)
        _check_units(columns, parsers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    name_unused(columns, known, path)
    by_name: dict[str, list[Line]] = {}
    index = [column.key for column in columns].index("name")
    for line in lines:
        name = unicodedata.normalize("NFC", "".join(line.cells[index : index + 1]))
        by_name.setdefault(name or f"(row {line.number})", []).append(line)
    numbers = Numbers(cell for line in lines for cell in line.cells)
    reader = _Reader(path.absolute().parent, columns, parsers, given, numbers)
    lenses = {name: reader.lens(name, own) for name, own in by_name.items()}
    rows = {name: lens.rows for name, lens in lenses.items() if lens.rows}
    for name, why in unplaced(rows, any(column.is_position for column in columns)).items():
        problem = (
            f"row {by_name[name][0].number} has no position, and {why}; give ra and dec, or "
            "cutout, or a center of 0 0 for the image's middle"
        )
        lenses[name] = replace(lenses[name], rows=(), files=(), problem=problem)
    return list(lenses.values())


def _check_units(columns: Sequence[Column], parsers: Mapping[str, argparse.Action]) -> None:
    for heading, key, unit in columns:
        action = None if key in FILE_KEYS else parsers.get(key or "")
        if unit and key and action and action.nargs != 0 and not action.choices:
            try:
                conversion(key, unit)
            except InputError as error:
                raise InputError(f"column {heading}: {error}") from None
            if key == "background_rms":
                log.warning("background_rms is in %s, which must be the images' own unit", unit)


class _Reader:
    def __init__(
        self,
        folder: Path,
        columns: Sequence[Column],
        parsers: Mapping[str, argparse.Action],
        given: Flags,
        numbers: Numbers,
    ) -> None:
        self._folder, self._columns = folder, columns
        self._parsers, self._numbers = parsers, numbers
        self._units = {c.heading: c.unit for c in columns if c.unit and not c.key}
        self._given: Flags = {key: given.get(key) for key in (*_TEXT_KEYS, *parsers)}
        self._paths: dict[str, Path] = {}  # of each file that is named, without its extension
        self._missing: dict[str, str] = {}  # why a file that is named cannot be read
        for key in FILE_KEYS:
            if self._given[key]:
                name = self._file(first_word(given[key]), Path.cwd())
                if name in self._missing:
                    raise InputError(f"--{key.replace('_', '-')}: {self._missing[name]}")
                self._given[key] = _retyped(key, name)

    def lens(self, name: str, lines: Sequence[Line]) -> ListedLens:
        lens = ListedLens(
            name, numbers=self._labels(lines), own=self._own(lines), units=self._units
        )
        try:
            stated = [self._row(line) for line in lines]
            shared = {key: row[key] for row in stated for key in _OF_LENS if key in row}
            numbers = ", ".join(str(line.number) for line in lines)
            for key, value in shared.items():
                if any(row.get(key, value) != value for row in stated):
                    raise InputError(f"rows {numbers} are one lens, but differ in {key}")
            rows = tuple(self._given | row | shared for row in stated)
            if not all(rows[0][key] for key in REDSHIFTS):  # one alone gives no mass
                rows = tuple(row | dict.fromkeys(REDSHIFTS) for row in rows)
            if rows[1:] and not all(row.get("band") for row in stated):
                raise InputError(f"rows {numbers} have one name, so each needs a band")
        except InputError as error:
            return replace(lens, problem=str(error))
        named = [
            (f"row {line.number}, column {key}", first_word(row[key]))
            for line, row in zip(lines, rows, strict=True)
            for key in FILE_KEYS
            if row[key]
        ]
        missing = (
            f"{cell}: {self._missing[text]}" for cell, text in named if text in self._missing
        )
        files = tuple(self._paths[text] for _, text in named)
        return replace(lens, rows=rows, files=files, problem=next(missing, ""))

    def _labels(self, lines: Sequence[Line]) -> dict[str, float]:
        """The position and the redshifts, which go into the tables whatever becomes of the fit."""
        found = {key: self._given[key] for key in REDSHIFTS if self._given[key]}
        for line in lines:
            for (_, key, unit), text in zip(self._columns, line.cells, strict=False):
                if key and key in _PLACE + REDSHIFTS:
                    with suppress(InputError, argparse.ArgumentTypeError):
                        found[key] = float(self._value(key, text, unit))
        return found

    def _own(self, lines: Sequence[Line]) -> dict[str, str]:
        """The user's own cells. Those that differ between a lens's bands are joined."""
        cells: dict[str, list[str]] = {}
        for index, (heading, key, _) in enumerate(self._columns):
            if heading and not key:
                own = ("".join(line.cells[index : index + 1]) for line in lines)
                cells.setdefault(heading, []).extend(filter(None, own))
        return {heading: "; ".join(dict.fromkeys(own)) for heading, own in cells.items()}

    def _row(self, line: Line) -> Flags:
        if any(line.cells[len(self._columns) :]):
            raise InputError(
                f"row {line.number} has {len(line.cells)} cells, and the header has "
                f"{len(self._columns)}; put quotes around any comma"
            )
        row = {}
        for (_, key, unit), text in zip(self._columns, line.cells, strict=False):
            try:
                if key and key != "name" and text.lower() not in BLANK:
                    row[key] = self._value(key, text, unit)
            except (InputError, argparse.ArgumentTypeError) as error:
                raise InputError(f"row {line.number}, column {key}: {error}") from None
        if "image" not in row:
            raise InputError(f"row {line.number} names no image")
        return row

    def _value(self, key: str, text: str, unit: str) -> Any:
        if key in FILE_KEYS:
            return _retyped(key, self._file(text, self._folder))
        if key in _TEXT_KEYS:
            return text
        if key in _PLACE:
            return repr(self._numbers.degrees(key, text, unit))
        action = self._parsers[key]
        if action.nargs == 0:
            if (word := text.lower()) not in _YES + _NO:
                raise InputError(f"{text!r} is neither yes nor no")
            return word in _YES
        if action.choices:
            if not (choice := match(text, action.choices)):
                raise InputError(f"{text!r} is unknown; {suggestion(text, action.choices)}")
            return choice
        count = action.nargs if isinstance(action.nargs, int) else 1
        words = [text] if count == 1 else re.split(r"[,;]?\s+", text.strip("()[] "))
        words = words if len(words) == count else re.split(r"\s*[,;]\s*", text.strip("()[] "))
        if len(words) != count:
            raise InputError(f"{text!r} is not {count} numbers")
        parse: Any = action.type or str
        values = [parse(self._numbers.read(key, word, unit)) for word in words]
        return values if count > 1 else values[0]

    def _file(self, text: str, folder: Path) -> str:
        """The file's absolute name. One that cannot be read is noted, as it may only be away."""
        try:
            name = FitsName.parse(text, folder)
            if not os.access(name.path, os.R_OK):
                self._missing[str(name)] = f"{name.path} may not be read"
        except (InputError, OSError) as error:
            stem, extension = re.findall(r"(?s)^(.+?)(?:\[([^\[\]/]+)\])?$", text)[0]
            name = FitsName(folder / os.path.expanduser(stem.replace("\\", "/")), extension)
            self._missing[str(name)] = str(error)
        self._paths[str(name)] = name.path
        return str(name)


def _retyped(key: str, text: str) -> str | list[str]:
    """The value as argparse gives it, where a flag may have a file for each image."""
    return text if key in _TEXT_KEYS else [text]


def first_word(value: str | list[str]) -> str:
    """The value of a flag that takes one word, or the first of a flag that takes several."""
    return value if isinstance(value, str) else value[0]
