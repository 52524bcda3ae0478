"""How a fit or a run shows itself in a notebook: its grade, its table and its picture."""

from collections.abc import Iterable, Sequence

from slit_hpc.results.report.style import StyledFigure
from slit_hpc.results.report.templates import render, with_minus_signs
from slit_hpc.results.table import Row


def notebook_html(
    grade: str, headline: str, warnings: Sequence[str], rows: Iterable[Row], figure: StyledFigure
) -> str:
    """Return the HTML for a `_repr_html_`. The `headline` gives the grade as a sentence."""
    picture, size = figure.for_screen()
    return render(
        "results/report/notebook.html",
        grade=grade,
        headline=headline,
        warnings=warnings,
        rows=[[row.name, with_minus_signs(row.with_error()), row.unit] for row in rows],
        picture=picture,
        width=size["width"],
    )
