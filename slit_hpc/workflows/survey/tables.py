"""A survey's results with a row for each lens, as CSV and as FITS."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn
from astropy.table import Table as AstropyTable

from slit_hpc.data.catalogue.lenses import BLANK, REDSHIFTS
from slit_hpc.model.components import Address
from slit_hpc.results.derived import EFFECTIVE_RADIUS, radius_to_quote
from slit_hpc.results.grading.findings import sentence
from slit_hpc.results.labels import unit
from slit_hpc.version import LIKELIHOOD
from slit_hpc.workflows.survey.record import LensFolder
from slit_hpc.workflows.survey.summary import FORMAT_VERSION, Standing

Row = dict[str, Any]  # with no entry where there is no value

_TEXT = ("name", "grade", "reason", "method", "converged", "folder", "notes")
_RADII = (
    EFFECTIVE_RADIUS,
    f"{EFFECTIVE_RADIUS}_sd",
    "deflectors",
    "mass0.theta_E",
    "mass0.theta_E_sd",
)
_FIRST = ("name", "grade", "reason", "ra", "dec", *_RADII)
_LAST = ("chi2_nu", "method", "converged", "cpu_seconds", "folder", "notes", "likelihood")
_UNITS = {"ra": "deg", "dec": "deg", "cpu_seconds": "s"}
_ASCII = str.maketrans({"θ": "theta", "σ": " sigma", "χ": "chi", "²": "2", "″": '"', "±": "+-"})
# An identifier such as 007, or one that is too long for a float, is text.
_NUMBER = re.compile(r"[-+]?((0|[1-9]\d{0,14})(\.\d*)?|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)
_MOST_FITS_COLUMNS = 999
_BY_HAND = "Its job was written or edited by hand."


class Table(NamedTuple):
    """A survey's results. The cells of the user's own columns are text, as they were typed."""

    columns: list[str]
    rows: list[Row]
    units: dict[str, str]  # of every column that holds numbers, as plain text

    def number(self, row: Row, column: str) -> float:
        """Return a cell of a column of numbers, or NaN where it is blank."""
        value = row.get(column, "")
        return math.nan if isinstance(value, str) and value.lower() in BLANK else float(value)


def table_of(standings: Sequence[Standing]) -> Table:
    """Return a table with every quantity that any lens has, and then the user's own columns."""
    rows = list(map(_row, standings))
    ends = (*REDSHIFTS, *_LAST)
    keys = dict.fromkeys(key for row in rows for key in row if key not in _FIRST + ends)
    ordered = sorted(keys, key=lambda key: (Address.of(key).group != "mass", Address.of(key).label))
    columns = [*_FIRST, *ordered, *ends]
    stated = {key: _unit(key) for key in columns if key not in _TEXT}
    entries = [standing.entry for standing in standings]
    user_units = {heading: text for entry in entries for heading, text in entry.units.items()}
    for heading in dict.fromkeys(heading for entry in entries for heading in entry.user_cells):
        columns.append(key := _unlike(heading, columns))
        for row, entry in zip(rows, entries, strict=True):
            row[key] = entry.user_cells.get(heading, "")
        cells = [row[key] for row in rows if row[key].lower() not in BLANK]
        if cells and all(map(_NUMBER.fullmatch, cells)):
            stated[key] = user_units.get(heading, "")
    return Table(columns, rows, stated)


def _row(standing: Standing) -> Row:
    """Return a lens's row. A lens that is still waiting has no grade."""
    (entry, record), outcome = standing, standing.outcome
    row: Row = {"name": entry.name, **entry.numbers}
    if not outcome:
        row["reason"] = "Not fitted yet."
    else:
        row |= {
            "grade": outcome.grade,
            "reason": " ".join(outcome.reasons),
            "method": outcome.method,
        }
        row |= outcome.facts
        for name, (value, sd) in outcome.values.items():
            row[name], row[f"{name}_sd"] = value, sd
        if "converged" in row:
            row["converged"] = "yes" if row["converged"] else "no"
    if record and outcome:
        notes = [*record.notes, *outcome.notes, *[_BY_HAND] * record.is_edited]
        notes += radius_to_quote(outcome.facts.get("deflectors", 1), outcome.values)
        if entry.problem:
            notes.append(
                f"This is the result of an earlier run, as a file is away: {entry.problem}"
            )
        row["cpu_seconds"] = round(sum(record.seconds.values()), 1)
        row["folder"] = LensFolder(Path(), entry.name).relative
        row["notes"] = " ".join(dict.fromkeys(map(sentence, notes)))
        row["likelihood"] = record.likelihood
    return {key: value for key, value in row.items() if key in _TEXT or math.isfinite(value)}


def _unit(column: str) -> str:
    return _UNITS.get(column, "") if "." not in column else unit(column.removesuffix("_sd"))


def _unlike(heading: str, taken: Iterable[str]) -> str:
    """Return a name for a user's column that no other column has, in any letter case."""
    folded = {name.casefold() for name in taken}
    while heading.casefold() in folded:
        heading = f"input_{heading}"
    return heading


def as_astropy(table: Table) -> AstropyTable:
    """Return the results as an astropy table with units, in which a missing value is masked."""
    columns = []
    for key in table.columns:
        if key in table.units:
            numbers = np.array([table.number(row, key) for row in table.rows], float)
            column_unit = _fits_unit(table.units[key])
            columns.append(MaskedColumn(numbers, key, np.isnan(numbers), unit=column_unit))
        else:
            texts = np.array([row.get(key, "") for row in table.rows], str)
            columns.append(MaskedColumn(texts, key, texts == ""))
    return AstropyTable(columns)


def as_csv(table: Table) -> bytes:
    """Return the table as CSV. Text that a spreadsheet would run gets an apostrophe in front."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(map(_no_formula, table.columns))
    for row in table.rows:
        cells = ((key, row.get(key, "")) for key in table.columns)
        writer.writerow(cell if key in table.units else _no_formula(cell) for key, cell in cells)
    return text.getvalue().encode(errors="backslashreplace")


def _no_formula(text: str) -> str:
    return f"'{text}" if text.startswith(tuple("=+-@\t\r")) else text


def as_fits(table: Table) -> bytes:
    """Return the table as FITS, with NaN for a missing number.

    FITS holds only ASCII, so other characters are spelt out or escaped.
    """
    made: list[fits.Column] = []
    for number, key in enumerate(table.columns[:_MOST_FITS_COLUMNS], start=1):
        name = re.sub(r"^\W|[^\w.+-]", "_", key.translate(_ASCII), flags=re.ASCII)[:60]
        name += f"_{number}" * any(name.lower() == column.name.lower() for column in made)
        if key in table.units:
            array = np.array([table.number(row, key) for row in table.rows], float)
            made.append(fits.Column(name, "D", _fits_unit(table.units[key]), array=array))
        else:
            texts = (row.get(key, "") for row in table.rows)
            texts = (text if key == "name" else text.translate(_ASCII) for text in texts)
            array = np.array([re.sub("[^ -~]", _escaped, text) for text in texts], "S")
            made.append(fits.Column(name, f"{array.itemsize}A", array=array))
    hdu, file = fits.BinTableHDU.from_columns(made, name="LENSES"), io.BytesIO()
    hdu.header["FORMAT"] = FORMAT_VERSION
    hdu.header["LIKELIHD"] = LIKELIHOOD, "number of the likelihood"
    hdu.writeto(file)
    return file.getvalue()


def _fits_unit(text: str) -> str | None:
    """Return a unit as FITS spells it, or None if FITS has no such unit."""
    with suppress(ValueError):
        return str(units.Unit(text).to_string("fits")) or None
    return None


def _escaped(character: re.Match[str]) -> str:
    return character[0].encode("unicode_escape").decode()
