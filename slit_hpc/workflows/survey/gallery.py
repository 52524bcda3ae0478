"""The survey as one static page, which holds its table and links to each lens's picture."""

import json
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from slit_hpc.workflows.survey.record import JOB, PICTURE
from slit_hpc.workflows.survey.summary import in_words
from slit_hpc.workflows.survey.tables import TEXT, Row, unit_of


def gallery(columns: Sequence[str], rows: Sequence[Row], summary: dict[str, Any]) -> bytes:
    """The page's script sets all of this as text, and never as markup."""
    content = {
        "summary": in_words({**summary, "expected_end": None}),
        "columns": columns,
        "units": {key: unit_of(key) for key in columns if key not in TEXT},
        "rows": [[_short(key, row.get(key)) for key in columns] for row in rows],
        "picture": PICTURE,
        "job": JOB,
    }
    data = json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")
    page = files(__package__).joinpath("gallery.html").read_text(encoding="utf-8")
    return page.replace("{{survey}}", data).encode()


def _short(key: str, value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return round(value, 6) if key in ("ra", "dec") else float(f"{value:.5g}")
