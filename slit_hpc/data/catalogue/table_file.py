"""Reads a table as cells of text, however a spreadsheet or astropy has saved it."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io.registry import identify_format
from astropy.table import Table
from astropy.utils.data import get_readable_fileobj

from slit_hpc.data.text import decoded
from slit_hpc.errors import InputError

Score = Callable[[Sequence[str]], float]  # the share of a header's names that a row has

_DELIMITERS = ",;\t| "
_TYPED = ("ascii.ipac", "ascii.mrt", "ascii.cds")  # formats of text that state types and units
_HEADER_WITHIN = 2000  # the number of lines at the top of a file in which its header may stand


class Line(NamedTuple):
    """One row of a table, with the number that its user sees beside it."""

    number: int
    cells: list[str]


class TextTable(NamedTuple):
    """A table's cells, with no spaces around them, and none of its blank rows."""

    header: list[str]
    lines: list[Line]
    above: Sequence[str] = ()  # the row over the header: a title, or the header's first half
    units: Sequence[str] = ()  # the columns' units, if the format stores them


def read_table(path: Path, score: Score) -> TextTable:
    """Read a table from its header down. If no row is a whole header, the nearest stands in."""
    try:
        with get_readable_fileobj(path, encoding="binary") as file:  # this also decompresses
            raw = file.read()
    except (OSError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the catalogue: {cause}") from None
    kinds = identify_format("read", Table, str(path), io.BytesIO(raw), [], {})
    if binary := [kind for kind in kinds if not kind.startswith("ascii")]:
        return _read_by_astropy(path, binary[0])
    if (text := decoded(raw)).count("\0") > text.count("\n"):
        raise InputError("this is no text, nor a table that astropy reads; save it as CSV")
    lines = text.split("\n")
    if text.startswith("# %ECSV"):  # ECSV is CSV with units in its comments
        return _read_by_astropy(lines, "ascii.ecsv")
    if named := [kind for kind in kinds if kind != "ascii.csv"]:
        return _read_by_astropy(lines, named[0])
    start, delimiter = _header_line(lines, score)
    if delimiter in " |" or score(_cells(lines[start], delimiter)) < 1:
        tries = [*((lines, kind) for kind in _TYPED), (lines, "ascii"), (lines[start:], "ascii")]
        for source, kind in tries:
            with suppress(InputError):
                if (table := _read_by_astropy(source, kind)).lines and score(table.header) == 1:
                    return table
    if not text.strip():
        return TextTable([], [])
    if delimiter == " " and score(_cells(lines[start], delimiter)) == 1:
        raise InputError("its rows do not all have as many words as its header; save it as CSV")
    header, *rows = _rows(lines, start, delimiter)
    above = _cells(lines[start - 1], delimiter) if start else []
    return TextTable(header.cells, [row for row in rows if any(row.cells)], above)


def _header_line(lines: list[str], score: Score) -> tuple[int, str]:
    """Return the index of the line that is most like a header, and the delimiter for that."""
    filled = [i for i, line in enumerate(lines[:_HEADER_WITHIN]) if line.strip()]
    comments = [i for i in filled if lines[i].startswith("#")]
    order = [*(i for i in filled if not lines[i].startswith("#")), *reversed(comments)]
    best, place = (-1.0, False), (0, ",")
    for delimiter, index in product(_DELIMITERS, order):  # so a title's spaces come last of all
        cells = _cells(lines[index], delimiter)
        if (merit := (score(cells), len(cells) > 1)) > best:
            best, place = merit, (index, delimiter)
        if best[0] == 1:
            break
    return place


def _cells(line: str, delimiter: str) -> list[str]:
    short = line[: csv.field_size_limit()]
    return next(csv.reader([short], delimiter=delimiter, skipinitialspace=True), [])


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[Line]:
    body = [f"{line}\n" for line in lines[start:]]
    reader = csv.reader([*body, "\n"], delimiter=delimiter, skipinitialspace=True)
    last = start
    try:
        for cells in reader:
            if cells and reader.line_num > len(body):  # a cell has swallowed the extra line
                raise InputError(f"a quotation mark after row {last} never closes")
            is_comment = last > start and len(cells) == 1 and cells[0].startswith(("#", "```"))
            last = start + reader.line_num
            if not is_comment:
                yield Line(last, [_stripped(cell) for cell in cells])
    except csv.Error as error:
        raise InputError(f"row {start + reader.line_num} is no CSV: {error}") from None


def _read_by_astropy(source: Path | list[str], kind: str) -> TextTable:
    # Where a format states no types, astropy would take the name 007 for a number.
    is_typed = isinstance(source, Path) or kind in (*_TYPED, "ascii.ecsv", "ascii.rdb")
    options = {} if is_typed else {"converters": {"*": str}}
    try:
        with warnings.catch_warnings(action="ignore"):
            return as_text(Table.read(source, format=kind, **options))
    except Exception as error:  # each of astropy's readers has errors of its own
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"this is neither CSV nor a table that astropy reads ({cause})") from None


def as_text(table: Table) -> TextTable:
    """Return the cells of an astropy table as text, in which a masked cell is blank."""
    columns = [column for name in table.colnames for column in _columns(name, table[name])]
    rows = enumerate(map(list, zip(*(cells for _, _, cells in columns), strict=True)), start=1)
    lines = [Line(number, cells) for number, cells in rows if any(cells)]
    return TextTable([column[0] for column in columns], lines, units=[c[1] for c in columns])


def _columns(name: str, column: Any) -> Iterator[tuple[str, str, list[str]]]:
    """Yield the heading, the unit and the cells of a column. A SkyCoord becomes two columns."""
    if hasattr(column, "icrs"):
        yield "RA_ICRS", "deg", list(map(_text, column.icrs.ra.deg))
        yield "DE_ICRS", "deg", list(map(_text, column.icrs.dec.deg))
    else:
        unit = getattr(column, "unit", None)
        yield name, "" if unit is None else str(unit), [_text(value) for value in column.value]


def _text(value: Any) -> str:
    if getattr(value, "ndim", 0):
        return " ".join(map(_text, value)).strip()
    if isinstance(value, bytes):
        return _stripped(value.decode(errors="replace"))
    is_blank = value is None or getattr(value, "mask", False) or value != value
    return "" if is_blank else _stripped(str(value))


def _stripped(cell: str) -> str:
    return re.sub("[\0\u200b\ufeff]", "", cell).strip()
