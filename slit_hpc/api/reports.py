"""Writing the report of a run or of a survey's lens, and the short form that a terminal shows."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from slit_hpc.results.derived import deflector_count, radius_to_quote
from slit_hpc.results.quasar.quantities import as_paragraphs
from slit_hpc.results.report import build
from slit_hpc.results.run_results import DEFAULT_DRAWS, Results, as_results
from slit_hpc.results.table import as_text
from slit_hpc.results.verdict import judge
from slit_hpc.workflows.survey.quick_report import QuickFit, quick_fit, write_quick_report


class Report(NamedTuple):
    """The page of a report, its table and verdict as text, and its values by their JSON keys."""

    page: Path
    text: str
    values: dict[str, Any]


def make_report(
    results: Results | str | Path,
    folder: str | Path | None = None,
    *,
    draws: int = DEFAULT_DRAWS,
    plugins: Sequence[str] | None = None,
) -> Report:
    """Write a report as `write_report` does. `draws` and `plugins` serve to load a run's folder."""
    out = Path(folder) if folder else None
    if isinstance(results, str | Path) and (fit := quick_fit(Path(results))):
        return _report_quick_fit(fit, out)
    return _report_run(as_results(results, draws, plugins), out)


def _report_run(results: Results, out: Path | None) -> Report:
    page, verdict = build.write_report(results, out), judge(results)
    paragraphs = [as_text([row for row in results.rows if row.name not in results.quasar])]
    paragraphs += radius_to_quote(deflector_count(results.job), results.parameters)
    paragraphs += [as_paragraphs(results.job, results.quasar)] if results.quasar else []
    bands = {name: {"chi2_nu": fit.chi2_nu} for name, fit in results.best_fit.bands.items()}
    values = {
        "grade": results.grade,
        "converged": results.converged,
        "warnings": verdict.warnings,
        "chi2_nu": results.best_fit.overall_chi2_nu,
        **({"bands": bands} if bands else {}),
        "budget": results.budget,
        "parameters": {row.name: asdict(row) for row in results.rows},
    }
    return Report(page, "\n\n".join([*paragraphs, str(verdict)]), values)


def _report_quick_fit(fit: QuickFit, out: Path | None) -> Report:
    """Write the report of a survey's lens that has a best fit but no chains."""
    page, outcome = write_quick_report(fit, out), fit.outcome
    verdict = "\n".join([fit.headline, *(f"- {text}" for text in outcome.reasons), *fit.notes])
    values = {
        "grade": outcome.grade,
        "converged": False,
        "warnings": outcome.reasons,
        "notes": fit.notes,
        "likelihood": fit.likelihood,
        "chi2_nu": outcome.facts.get("chi2_nu"),
        "budget": {},
        "parameters": {row.name: asdict(row) for row in fit.rows},
    }
    return Report(page, f"{as_text(fit.rows)}\n\n{verdict}" if fit.rows else verdict, values)
