"""A survey's results with a row for each lens, as CSV and as FITS."""

import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from slit_hpc.results.findings import sentence
from slit_hpc.results.labels import unit
from slit_hpc.workflows.survey.catalogue import Lens
from slit_hpc.workflows.survey.record import LensFolder, Outcome, Record
from slit_hpc.workflows.survey.summary import FORMAT_VERSION

Row = dict[str, Any]  # with no entry where there is no value

TEXT = ("name", "grade", "reason", "method", "converged", "folder", "notes")
_FIRST = ("name", "grade", "reason", "ra", "dec", "mass0.theta_E", "mass0.theta_E_sd")
_LAST = ("chi2_nu", "method", "converged", "cpu_seconds", "folder", "notes")
_UNITS = {"ra": "deg", "dec": "deg", "cpu_seconds": "s"}
_ASCII = str.maketrans({"θ": "theta", "σ": " sigma", "χ": "chi", "²": "2", "″": '"', "±": "+-"})


def row_of(lens: Lens, record: Record | None) -> Row:
    """A lens that is still waiting has no grade."""
    found = Outcome.failure(lens.problem) if lens.problem else record and record.outcome
    row: Row = {"name": lens.name, "ra": lens.place[0], "dec": lens.place[1]}
    if not found:
        row["reason"] = "Not fitted yet."
    else:
        row |= {"grade": found.grade, "reason": " ".join(found.reasons), "method": found.method}
        row |= found.facts
        for name, (value, sd) in found.values.items():
            row[name], row[f"{name}_sd"] = value, sd
        if "converged" in row:
            row["converged"] = "yes" if row["converged"] else "no"
    if record and not lens.problem:
        row["cpu_seconds"] = round(sum(record.seconds.values()), 1)
        row["folder"] = LensFolder(Path(), lens.name).relative
        row["notes"] = " ".join(map(sentence, record.notes))
    return {key: value for key, value in row.items() if key in TEXT or math.isfinite(value)}


def columns_of(rows: Sequence[Row]) -> list[str]:
    """Every quantity that any lens has, by component."""
    found = dict.fromkeys(key for row in rows for key in row if key not in _FIRST + _LAST)
    ordered = sorted(found, key=lambda key: (not key.startswith("mass"), key.partition(".")[0]))
    return [*_FIRST, *ordered, *_LAST]


def unit_of(column: str) -> str:
    """As plain text."""
    return _UNITS.get(column, "") if "." not in column else unit(column.removesuffix("_sd"))


def as_csv(columns: Sequence[str], rows: Sequence[Row]) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(columns)
    for row in rows:
        cells = (row.get(key, "") for key in columns)
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
            for cell in cells
        )
    return text.getvalue().encode(errors="backslashreplace")


def as_fits(columns: Sequence[str], rows: Sequence[Row]) -> bytes:
    """FITS holds only ASCII, so other characters are spelt out or escaped. NaN is no value."""
    made = []
    for key in columns:
        if key in TEXT:
            texts = (row.get(key, "") for row in rows)
            texts = (text if key == "name" else text.translate(_ASCII) for text in texts)
            array = np.array([re.sub("[^ -~]", _escaped, text) for text in texts], "S")
            made.append(fits.Column(key, f"{array.itemsize}A", array=array))
        else:
            array = np.array([row.get(key, math.nan) for row in rows], float)
            spelt = unit_of(key).replace("1e11 Msun", "10**11 solMass")
            made.append(fits.Column(key, "D", spelt or None, array=array))
    table, file = fits.BinTableHDU.from_columns(made, name="LENSES"), io.BytesIO()
    table.header["FORMAT"] = FORMAT_VERSION
    table.writeto(file)
    return file.getvalue()


def _escaped(character: re.Match[str]) -> str:
    return character[0].encode("unicode_escape").decode()
