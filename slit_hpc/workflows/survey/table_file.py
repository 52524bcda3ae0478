"""A table as cells of text, however a spreadsheet or astropy has saved it."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io.registry import identify_format
from astropy.table import Table
from astropy.utils.data import get_readable_fileobj

from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.toml_file import decoded

_DELIMITERS = ",;\t"
_HEADER_WITHIN = 2000  # lines of the top


class Line(NamedTuple):
    """One row of a table, with the number that its user sees beside it."""

    number: int
    cells: list[str]


class TextTable(NamedTuple):
    """A table's cells, with no spaces around them, and none of its blank rows."""

    header: list[str]
    lines: list[Line]
    above: Sequence[str] = ()  # the row over the header: a title, or the header's first half
    units: Sequence[str] = ()  # of the columns, in a format that stores them


def read_table(path: Path, is_header: Callable[[Sequence[str]], bool]) -> TextTable:
    """Read a table from its header down. Without a header, the first row stands in for it."""
    try:
        with get_readable_fileobj(path, encoding="binary") as file:  # which also decompresses
            raw = file.read()
    except (OSError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the catalogue: {cause}") from None
    kinds = identify_format("read", Table, str(path), io.BytesIO(raw), [], {})
    if binary := [kind for kind in kinds if not kind.startswith("ascii")]:
        return _of_astropy(io.BytesIO(raw), binary[0])
    text = decoded(raw)
    if not text.strip():
        return TextTable([], [])
    if text.count("\0") > text.count("\n"):
        raise InputError("this is no text, nor a table that astropy reads; save it as CSV")
    if text.startswith("# %ECSV"):  # which is CSV too, but has its units in the comments
        return _of_astropy(text.split("\n"), "ascii.ecsv")
    # astropy reads the rest: fixed widths, spaces, LaTeX, HTML and the like.
    kind = next((kind for kind in kinds if kind != "ascii.csv"), "ascii")
    return _of_csv(text.split("\n"), is_header) or _of_astropy(text.split("\n"), kind)


def _of_csv(lines: list[str], is_header: Callable[[Sequence[str]], bool]) -> TextTable | None:
    """The table whose delimiter is the one that makes a line the header, if any does."""
    filled = [i for i, line in enumerate(lines[:_HEADER_WITHIN]) if line.strip()]
    comments = [i for i in filled if lines[i].startswith("#")]
    others = [i for i in filled if not lines[i].startswith("#")]
    tries = [(i, mark) for i in (*others, *reversed(comments)) for mark in _DELIMITERS]
    found = ((i, mark) for i, mark in tries if is_header(_cells(lines[i], mark)))
    first = ((i, mark) for i in others[:1] for mark in _DELIMITERS if mark in lines[i])
    if not (place := next(found, None) or next(first, None)):
        return None
    start, delimiter = place
    header, *rows = _rows(lines, start, delimiter)
    above = _cells(lines[start - 1], delimiter) if start else []
    return TextTable(header.cells, [row for row in rows if any(row.cells)], above)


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


def _of_astropy(source: io.BytesIO | list[str], kind: str) -> TextTable:
    # Where a format states no types, astropy would take the name 007 for a number.
    options = {"converters": {"*": str}} if kind.startswith("ascii") and "ecsv" not in kind else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(source, format=kind, **options)
            columns = [own for name in table.colnames for own in _columns(name, table[name])]
    except Exception as error:  # each of astropy's readers has errors of its own
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"this is neither CSV nor a table that astropy reads ({cause})") from None
    rows = enumerate(map(list, zip(*(cells for _, _, cells in columns), strict=True)), start=1)
    lines = [Line(number, cells) for number, cells in rows if any(cells)]
    return TextTable([own[0] for own in columns], lines, units=[own[1] for own in columns])


def _columns(name: str, column: Any) -> Iterator[tuple[str, str, list[str]]]:
    """The heading, the unit and the cells of a column. A SkyCoord becomes two columns."""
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
    return "" if getattr(value, "mask", False) or value != value else _stripped(str(value))


def _stripped(cell: str) -> str:
    return re.sub("[\0\u200b\ufeff]", "", cell).strip()
