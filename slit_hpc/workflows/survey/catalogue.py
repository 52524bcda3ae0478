"""From a catalogue's rows to its lenses. A bad cell spoils its own lens, and no other."""

import argparse
import logging
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from slit_hpc.errors import InputError
from slit_hpc.io.fits.images import FitsName
from slit_hpc.io.words import match, suggestion
from slit_hpc.workflows.survey.table_file import read_lines

log = logging.getLogger(__name__)

Flags = dict[str, Any]  # those of `init`, for one image

FILE_KEYS = ("image", "psf", "noise_map", "variance_map", "weight_map", "mask")
_TEXT_KEYS = ("image", "psf", "band")
# The rows of a lens need state these only once, and must agree on them.
_OF_LENS = (
    *("quasar", "center", "theta_e", "lens_light", "free_slope", "no_multipoles"),
    *("z_lens", "z_source", "ra", "dec"),
)
_YES, _NO = ("yes", "true", "1", "y", "t"), ("no", "false", "0", "n", "f")
_BLANK = ("", "nan", "--", "n/a", "#n/a", "na", "null")


@dataclass(frozen=True)
class Lens:
    """With a `problem`, it cannot be fitted."""

    name: str
    rows: tuple[Flags, ...] = ()
    files: tuple[Path, ...] = ()  # each that the rows name, in the order of `FILE_KEYS`
    problem: str = ""
    place: tuple[float, float] = (math.nan, math.nan)  # RA and Dec, as the catalogue has them


def read_catalogue(path: Path, actions: Sequence[argparse.Action], given: Flags) -> list[Lens]:
    """`actions` parse the columns. A blank cell takes the value `given` on the command line."""
    parsers = {action.dest: action for action in actions}
    try:
        lines = read_lines(path)
        if len(lines) < 2:
            raise InputError("it holds no rows; each needs a name and an image")
        columns = _columns(lines[0][1], ["name", *_TEXT_KEYS, *parsers], path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    by_name: dict[str, list[tuple[int, dict[str, str]]]] = {}
    for number, cells in lines[1:]:
        row = {key: cell for key, cell in zip(columns, cells, strict=False) if key}
        if any(cells[len(columns) :]):
            row["surplus"] = f"{len(cells)} cells, and the header has {len(columns)}"
        by_name.setdefault(row.pop("name", "") or f"(row {number})", []).append((number, row))
    reader = _Reader(path.absolute().parent, parsers, given)
    return [reader.lens(name, rows) for name, rows in by_name.items()]


def _columns(header: list[str], known: list[str], path: Path) -> list[str | None]:
    columns = [match(re.sub(r"\s+", "_", word.lstrip("-")), known) for word in header]
    for key in "name", "image":
        if key not in columns:
            raise InputError(f"it has no column {key!r}; its header holds {', '.join(header)}")
    if twice := [key for key in known if columns.count(key) > 1]:
        raise InputError(f"two columns are called {twice[0]!r}; remove one")
    unknown = [word for word, key in zip(header, columns, strict=True) if word and not key]
    if unknown:
        hints = (suggestion(word, known).partition("?") for word in unknown)
        words = (w + (f" ({h[0]}?)" if h[1] else "") for w, h in zip(unknown, hints, strict=True))
        log.warning("%s: ignoring the columns that are no flag of init: %s", path, ", ".join(words))
    return columns


class _Reader:
    def __init__(self, folder: Path, parsers: Mapping[str, argparse.Action], given: Flags) -> None:
        self._folder, self._parsers = folder, parsers
        self._given: Flags = {key: given.get(key) for key in (*_TEXT_KEYS, *parsers)}
        for key in FILE_KEYS:
            if self._given[key]:
                try:
                    self._given[key] = _retyped(key, _found(first_word(given[key]), Path.cwd()))
                except InputError as error:
                    raise InputError(f"--{key.replace('_', '-')}: {error}") from None

    def lens(self, name: str, cells: Sequence[tuple[int, dict[str, str]]]) -> Lens:
        place = _degrees(cells[0][1].get("ra", ""), 15), _degrees(cells[0][1].get("dec", ""), 1)
        try:
            stated = [self._row(number, row) for number, row in cells]
            shared = {key: row[key] for row in stated for key in _OF_LENS if key in row}
            numbers = ", ".join(str(number) for number, _ in cells)
            for key, value in shared.items():
                if any(row.get(key, value) != value for row in stated):
                    raise InputError(f"rows {numbers} are one lens, but differ in {key}")
            rows = tuple(self._given | row | shared for row in stated)
            if not (rows[0]["z_lens"] and rows[0]["z_source"]):  # one alone gives no mass
                rows = tuple(row | {"z_lens": None, "z_source": None} for row in rows)
            if rows[1:] and not all(row.get("band") for row in stated):
                raise InputError(f"rows {numbers} have one name, so each needs a band")
        except InputError as error:
            return Lens(name, problem=str(error), place=place)
        named = (first_word(row[key]) for row in rows for key in FILE_KEYS if row[key])
        files = tuple(FitsName.parse(text, self._folder).path for text in named)
        return Lens(name, rows, files, place=place)

    def _row(self, number: int, cells: dict[str, str]) -> Flags:
        if "surplus" in cells:
            raise InputError(f"row {number} has {cells['surplus']}; put quotes around any comma")
        if not cells.get("image"):
            raise InputError(f"row {number} names no image")
        row = {}
        for key, text in cells.items():
            try:
                if key == "image" or text.lower() not in _BLANK:
                    row[key] = self._value(key, text)
            except (InputError, argparse.ArgumentTypeError) as error:
                raise InputError(f"row {number}, column {key}: {error}") from None
        return row

    def _value(self, key: str, text: str) -> Any:
        if key in FILE_KEYS:
            return _retyped(key, _found(text, self._folder))
        if key in _TEXT_KEYS:
            return text
        action = self._parsers[key]
        if action.nargs == 0:
            if (word := text.lower()) not in _YES + _NO:
                raise InputError(f"{text!r} is neither yes nor no")
            return word in _YES
        count = action.nargs if isinstance(action.nargs, int) else 1
        words = [text] if count == 1 else re.split(r"[,;]?\s+", text.strip("()[] "))
        words = words if len(words) == count else re.split(r"\s*[,;]\s*", text.strip("()[] "))
        if len(words) != count:
            raise InputError(f"{text!r} is not {count} numbers")
        parse: Any = action.type or str
        values = [parse(_plain_number(word)) for word in words]
        return values if count > 1 else values[0]


def _found(text: str, folder: Path) -> str:
    name = FitsName.parse(text, folder)
    if not os.access(name.path, os.R_OK):
        raise InputError(f"{name.path} may not be read")
    return str(name)


def _retyped(key: str, text: str) -> str | list[str]:
    """As argparse gives it: a flag may have a file for each image."""
    return text if key in _TEXT_KEYS else [text]


def first_word(value: str | list[str]) -> str:
    """Of a flag that takes one word or several."""
    return value if isinstance(value, str) else value[0]


def _plain_number(word: str) -> str:
    """With a decimal point and a plain minus, and with no .0 after a whole number."""
    return re.sub(r"^([-+]?\d+)\.0*$", r"\1", word.replace("−", "-").replace(",", "."))


def _degrees(text: str, factor: float) -> float:
    """`factor` takes the first of several fields to degrees."""
    try:
        fields = [abs(float(f)) for f in re.split(r"[:\shmsd]+", _plain_number(text).rstrip("s"))]
    except ValueError:
        return math.nan
    size = sum(field / 60**i for i, field in enumerate(fields))
    in_hours = fields[1:] and "d" not in text
    return (-1 if text[0] in "-−" else 1) * size * (factor if in_hours else 1)
