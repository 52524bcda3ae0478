"""The survey as one static page, which holds its table and links to each lens's picture."""

import json
import math
from importlib.resources import files
from typing import Any

from slit_hpc.workflows.survey.record import JOB, PICTURE
from slit_hpc.workflows.survey.summary import in_words
from slit_hpc.workflows.survey.tables import Row, Table


def gallery(table: Table, summary: dict[str, Any]) -> bytes:
    """The page's script sets all of this as text, and never as markup."""
    content = {
        "summary": in_words({**summary, "expected_end": None}),
        "columns": table.columns,
        "units": table.units,
        "rows": [[_short(table, row, key) for key in table.columns] for row in table.rows],
        "picture": PICTURE,
        "job": JOB,
    }
    data = json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")
    page = files(__package__).joinpath("gallery.html").read_text(encoding="utf-8")
    return page.replace("{{survey}}", data).encode()


def _short(table: Table, row: Row, key: str) -> str | float | None:
    if key not in table.units:
        return row.get(key)
    if math.isnan(value := table.number(row, key)):
        return None
    if isinstance(row[key], str):  # the user's own number
        return value
    return round(value, 6) if key in ("ra", "dec") else float(f"{value:.5g}")
