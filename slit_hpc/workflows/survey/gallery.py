"""The survey as one static page, which holds its table and links to each lens's picture."""

import math
from typing import Any

from slit_hpc.results.report.templates import render
from slit_hpc.workflows.survey.record import JOB, PICTURE
from slit_hpc.workflows.survey.summary import in_words
from slit_hpc.workflows.survey.tables import Row, Table


def gallery(table: Table, summary: dict[str, Any]) -> bytes:
    """Return the page's HTML. Its script shows each cell as text, and never as markup."""
    survey = {
        "columns": table.columns,
        "units": list(table.units.items()),
        "rows": [[_short(table, row, key) for key in table.columns] for row in table.rows],
        "picture": PICTURE,
        "job": JOB,
    }
    lines = in_words({**summary, "expected_end": None})
    page = render(
        "workflows/survey/gallery.html", title="Lens survey", summary=lines, survey=survey
    )
    return page.encode()


def _short(table: Table, row: Row, key: str) -> str | float | None:
    """Return a cell for the page, with a fitted number cut to the digits that are worth showing."""
    if key not in table.units:
        return row.get(key)
    if math.isnan(value := table.number(row, key)):
        return None
    if isinstance(row[key], str):  # the user's own number
        return value
    return round(value, 6) if key in ("ra", "dec") else float(f"{value:.5g}")
