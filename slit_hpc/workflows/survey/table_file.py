"""A table as text, however a spreadsheet or astropy has saved it."""

import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.toml_file import decoded

Line = tuple[int, list[str]]  # a row's number, as its user sees it, and its cells

_DELIMITERS = ",;\t"
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# By their first bytes, whatever the file's name. astropy tells the last two by itself.
_FORMATS = {b"SIMPLE  =": "fits", b"\x89HDF": "hdf5", b"PAR1": "parquet", b"# %ECSV": "ascii.ecsv"}
_FORMATS |= {b"\x1f\x8b": "any", b"<": "any"}


def read_lines(path: Path) -> list[Line]:
    """The header, and then each row that is not blank. Cells have no spaces around them."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the catalogue: {error.strerror}") from None
    if raw.startswith(_SPREADSHEETS):
        raise InputError("this is a spreadsheet's own format; save it as CSV")
    kind = next((kind for mark, kind in _FORMATS.items() if raw.startswith(mark)), None)
    lines = (None if kind else _of_csv(decoded(raw))) or _of_astropy(path, kind or "ascii")
    stripped = ((n, [cell.strip() for cell in cells]) for n, cells in lines)
    return [(number, cells) for number, cells in stripped if any(cells)]


def _of_csv(text: str) -> list[Line] | None:
    """None for another kind of text. astropy would take the name 007 for a number."""
    text = re.sub(r'\A"?sep=."?\n', "\n", text)  # which Excel may write first
    lines = text.split("\n")
    start = next((i for i, line in enumerate(lines) if re.match(r"[\s,;]*[^\s,;#]", line)), 0)
    if start and re.match(r"#\s*name\s*[,;\t]", lines[start - 1], re.IGNORECASE):
        start -= 1
        lines[start] = lines[start][1:]
    delimiter = max(_DELIMITERS, key=lines[start].count)
    if delimiter not in lines[start]:
        return None if text.strip() else [(1, [])]
    body = io.StringIO("\n".join(lines[start:]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    rows: list[Line] = []
    try:
        for cells in reader:
            rows.append((start + reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"row {start + reader.line_num} is no CSV: {error}") from None
    if body.getvalue().count('"') % 2 and any("\n" in cell for cell in rows[-1][1]):
        raise InputError(
            f"a quotation mark after row {rows[-2][0] if rows[1:] else 0} never closes"
        )
    return [row for row in rows if not (row[1] and row[1][0][:1] == "#" and not row[1][1:])]


def _of_astropy(path: Path, kind: str) -> list[Line]:
    from astropy.table import Table

    options = {"converters": {"*": str}} if kind == "ascii" else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = Table.read(path, format=None if kind == "any" else kind, **options)
    except Exception as error:  # each of astropy's readers has errors of its own
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"this is neither CSV nor a table that astropy reads ({cause})") from None
    columns = [[_text(value) for value in table[name].tolist()] for name in table.colnames]
    return list(enumerate([table.colnames, *map(list, zip(*columns, strict=True))]))


def _text(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_text, value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None or value != value else str(value)
