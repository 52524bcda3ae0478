"""From a catalogue's rows to its lenses. A bad cell spoils its own lens, and no other."""

import logging
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from astropy.table import Table

from slit_hpc.data.catalogue.cells import Numbers, conversion
from slit_hpc.data.catalogue.columns import Column, header_score, name_unused, read_columns
from slit_hpc.data.catalogue.mosaics import Row, unplaced
from slit_hpc.data.catalogue.table_file import Line, as_text, read_table
from slit_hpc.data.fits.images import FitsName
from slit_hpc.data.lens_option_values import checked_role
from slit_hpc.data.lens_options import IMAGE_OPTIONS, OPTIONS, Kind, NumberRange
from slit_hpc.data.spelling import spelt_option
from slit_hpc.data.words import match, suggestion
from slit_hpc.errors import InputError

log = logging.getLogger(__name__)

FILE_KEYS = ("image", "psf", "noise_map", "variance_map", "weight_map", "mask")
REDSHIFTS = ("z_lens", "z_source")
_TEXT_KEYS = ("image", "psf", "band")
_PLACE = ("ra", "dec")
# The rows of a lens need state these only once, and must agree on them.
_OF_LENS = (*(name for name in OPTIONS if name not in IMAGE_OPTIONS), *_PLACE)
_YES, _NO = ("yes", "true", "1", "1.0", "y", "t"), ("no", "false", "0", "0.0", "n", "f")
BLANK = ("", "nan", "-", "--", "---", "–", "—", "n/a", "#n/a", "na", "null")


@dataclass(frozen=True)
class ListedLens:
    """One lens of a catalogue.

    Attributes:
        name: The lens's name, as the catalogue spells it.
        rows: For each image, `image`, `psf`, `band` and every option of `find_lens`. It is empty
            if a cell is bad, but not if only a file is missing.
        files: Each file that the rows name, row by row in the order of `FILE_KEYS`.
        problem: The reason why the lens cannot be fitted, if there is one.
        numbers: The lens's RA and Dec in degrees and its redshifts, as far as they are given.
        user_cells: The cells of the columns that no fit reads, by their headings.
        units: The units of those columns.
    """

    name: str
    rows: tuple[Row, ...] = ()
    files: tuple[Path, ...] = ()
    problem: str = ""
    numbers: Mapping[str, float] = field(default_factory=dict)
    user_cells: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)


def read_catalogue(catalogue: Path | Table, given: Row) -> list[ListedLens]:
    """Return the lenses of a catalogue. The rows of one name are the images of one lens.

    A blank cell takes its value from `given`, which holds checked options. Files are named relative
    to the catalogue's folder, or to the working directory for a table in memory.
    """
    known = ["name", *_TEXT_KEYS, *OPTIONS]
    is_file = isinstance(catalogue, Path)
    label, folder = (
        (catalogue, catalogue.absolute().parent) if is_file else ("the table", Path.cwd())
    )
    try:
        table = read_table(catalogue, header_score) if is_file else as_text(catalogue)
        columns, lines = read_columns(table, known)
        _check_units(columns)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    name_unused(columns, known, label)
    by_name: dict[str, list[Line]] = {}
    index = [column.key for column in columns].index("name")
    for line in lines:
        name = unicodedata.normalize("NFC", "".join(line.cells[index : index + 1]))
        by_name.setdefault(name or f"(row {line.number})", []).append(line)
    numbers = Numbers(cell for line in lines for cell in line.cells)
    reader = _Reader(folder, columns, given, numbers)
    lenses = {name: reader.lens(name, by_name[name]) for name in by_name}
    rows = {name: lens.rows for name, lens in lenses.items() if lens.rows}
    for name, why in unplaced(rows, any(column.is_position for column in columns)).items():
        problem = (
            f"row {by_name[name][0].number} has no position, and {why}; give ra and dec, or "
            "cutout, or a center of 0 0 for the image's middle"
        )
        lenses[name] = replace(lenses[name], rows=(), files=(), problem=problem)
    return list(lenses.values())


def _check_units(columns: Sequence[Column]) -> None:
    for heading, key, unit in columns:
        if (
            unit
            and key in OPTIONS
            and (key in _PLACE or isinstance(OPTIONS[key].takes, NumberRange))
        ):
            try:
                conversion(key, unit)
            except InputError as error:
                raise InputError(f"column {heading}: {error}") from None
            if key == "background_rms":
                log.warning("background_rms is in %s, which must be the images' own unit", unit)


class _Reader:
    """Turns the lines of one catalogue into lenses."""

    def __init__(
        self, folder: Path, columns: Sequence[Column], given: Row, numbers: Numbers
    ) -> None:
        self._folder, self._columns, self._numbers = folder, columns, numbers
        self._units = {c.heading: c.unit for c in columns if c.unit and not c.key}
        defaults = {name: option.default for name, option in OPTIONS.items()}
        self._given: dict[str, Any] = {**dict.fromkeys(_TEXT_KEYS), **defaults, **given}
        self._paths: dict[str, Path] = {}  # each named file, without its FITS extension
        self._missing: dict[str, str] = {}  # why a file that is named cannot be read
        for key in FILE_KEYS:
            if self._given[key]:
                name = self._file(given[key], Path.cwd())
                if name in self._missing:
                    raise InputError(f"{spelt_option(key)}: {self._missing[name]}")
                self._given[key] = name

    def lens(self, name: str, lines: Sequence[Line]) -> ListedLens:
        lens = ListedLens(
            name, numbers=self._labels(lines), user_cells=self._user_cells(lines), units=self._units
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
            (f"row {line.number}, column {key}", row[key])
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
        """Return the position and the redshifts, which go into the tables even with no fit."""
        labels = {key: self._given[key] for key in REDSHIFTS if self._given[key]}
        for line in lines:
            for (_, key, unit), text in zip(self._columns, line.cells, strict=False):
                if key and key in _PLACE + REDSHIFTS:
                    with suppress(InputError):
                        labels[key] = float(self._value(key, text, unit))
        return labels

    def _user_cells(self, lines: Sequence[Line]) -> dict[str, str]:
        """Return the cells that no fit reads. Those that differ between bands are joined."""
        cells: dict[str, list[str]] = {}
        for index, (heading, key, _) in enumerate(self._columns):
            if heading and not key:
                texts = ("".join(line.cells[index : index + 1]) for line in lines)
                cells.setdefault(heading, []).extend(filter(None, texts))
        return {heading: "; ".join(dict.fromkeys(texts)) for heading, texts in cells.items()}

    def _row(self, line: Line) -> dict[str, Any]:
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
            except InputError as error:
                raise InputError(f"row {line.number}, column {key}: {error}") from None
        if "image" not in row:
            raise InputError(f"row {line.number} names no image")
        return row

    def _value(self, key: str, text: str, unit: str) -> Any:
        if key in FILE_KEYS:
            return self._file(text, self._folder)
        if key in _TEXT_KEYS:
            return text
        if key in _PLACE:
            return repr(self._numbers.degrees(key, text, unit))
        takes, count = OPTIONS[key].takes, OPTIONS[key].count
        if takes is Kind.ROLES:
            return self._roles(key, text, unit)
        if isinstance(takes, Kind):
            if (word := text.lower()) not in _YES + _NO:
                raise InputError(f"{text!r} is neither yes nor no")
            return word in _YES
        if isinstance(takes, tuple):
            if not (choice := match(text, takes)):
                raise InputError(f"{text!r} is unknown; {suggestion(text, takes)}")
            return choice
        words = [text] if count == 1 else re.split(r"[,;]?\s+", text.strip("()[] "))
        words = words if len(words) == count else re.split(r"\s*[,;]\s*", text.strip("()[] "))
        if len(words) != count:
            raise InputError(f"{text!r} is not {count} numbers")
        values = []
        for word in words:
            if (number := self._numbers.read(key, word, unit)) not in takes:
                raise InputError(f"{word!r} is not {takes}")
            values.append(int(number) if takes.whole else number)
        return values if count > 1 else values[0]

    def _roles(self, key: str, text: str, unit: str) -> list[list[Any]]:
        """Read a cell such as "1.2 -0.4 star; 0.3 2 defect", which may have brackets and commas."""
        words = re.split(r"[,;]?\s+|;", re.sub(r"""[()\[\]"']""", " ", text).strip(" ,;"))
        if len(words := [word for word in words if word]) % 3 or not words:
            raise InputError(f"{text!r} is not x, y and a role, as in '1.2 -0.4 star; 0 2 defect'")
        return [
            checked_role(self._numbers.read(key, x, unit), self._numbers.read(key, y, unit), role)
            for x, y, role in zip(words[::3], words[1::3], words[2::3], strict=True)
        ]

    def _file(self, text: str, folder: Path) -> str:
        """Return a file's absolute name, and note it if it cannot be read.

        Such a file may only be away, as on a disk that is not mounted, so it is no error here.
        """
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
