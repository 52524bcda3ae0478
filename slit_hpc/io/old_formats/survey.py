"""A survey's files of format 1, which stored no likelihood's number and no list of lenses."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from slit_hpc.io.old_formats import UNNUMBERED_LIKELIHOOD


def upgrade_record(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the fields of a lens's result.json in today's format."""
    return content if version > 1 else {**content, "likelihood": UNNUMBERED_LIKELIHOOD}


def upgrade_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the content of survey.json, with the keys of today's format."""
    if summary["format_version"] > 1:
        return summary
    grades = (summary["population"] or {}).get("grades", "A")
    added = {"likelihood": UNNUMBERED_LIKELIHOOD, "population_grades": grades}
    return {**summary, **added, "no_population": None}


def tabled_lenses(out: Path, summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the entries of lenses.json for a survey of format 1, whose table was its only list."""
    if summary["format_version"] > 1 or not (table := out / "catalogue.csv").exists():
        return []
    text = table.read_bytes().decode(errors="replace")
    return [
        {
            "name": re.sub(r"^'(?=[=+@-])", "", row["name"]),
            "problem": row["reason"] if row.get("grade") and not row.get("folder") else "",
        }
        for row in csv.DictReader(io.StringIO(text, newline=""))
        if row.get("name")
    ]
