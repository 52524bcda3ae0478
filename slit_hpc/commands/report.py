"""Write a run's report: one HTML page, each figure as PDF and PNG, the table, and the source."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from slit_hpc.commands.arguments import add_plugin_argument, whole_number
from slit_hpc.commands.main import Output

if TYPE_CHECKING:
    from slit_hpc.workflows.survey.quick_report import QuickFit


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run, or a survey's lens")
    parser.add_argument("--out", type=Path, help="the report's folder (default: DIR/report)")
    parser.add_argument(
        "--draws", type=whole_number(2), default=100, help="posterior draws of the source (100)"
    )
    add_plugin_argument(parser)


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.results.quasar.quantities import as_paragraphs
    from slit_hpc.results.report.build import write_report
    from slit_hpc.results.run_results import Results
    from slit_hpc.results.table import as_text
    from slit_hpc.results.verdict import judge
    from slit_hpc.workflows.survey.quick_report import quick_fit

    if fit := quick_fit(args.folder):
        return _of_quick_fit(fit, args.out)
    results = Results.load(args.folder, args.draws, args.plugin)
    page, verdict = write_report(results, args.out), judge(results)
    tables = as_text([row for row in results.rows if row.name not in results.quasar])
    tables += f"\n\n{as_paragraphs(results.job, results.quasar)}" if results.quasar else ""
    bands = {name: {"chi2_nu": fit.chi2_nu} for name, fit in results.best_fit.bands.items()}
    return Output(
        f"{tables}\n\n{verdict}\n\nOpen {page}. Its figures are beside it.",
        {
            "page": page,
            "grade": results.grade,
            "converged": results.converged,
            "warnings": verdict.warnings,
            "chi2_nu": results.best_fit.overall_chi2_nu,
            **({"bands": bands} if bands else {}),
            "budget": results.budget,
            "parameters": {row.name: asdict(row) for row in results.rows},
        },
    )


def _of_quick_fit(fit: "QuickFit", out: Path | None) -> Output:
    """The report of a survey's lens that has no chains."""
    from slit_hpc.results.table import as_text
    from slit_hpc.workflows.survey.quick_report import write_quick_report

    page, found = write_quick_report(fit, out), fit.outcome
    verdict = "\n".join([fit.headline, *(f"- {text}" for text in found.reasons), *fit.notes])
    return Output(
        "\n\n".join([*([as_text(fit.rows)] if fit.rows else []), verdict, f"Open {page}."]),
        {
            "page": page,
            "grade": found.grade,
            "converged": False,
            "warnings": found.reasons,
            "notes": fit.notes,
            "likelihood": fit.likelihood,
            "chi2_nu": found.facts.get("chi2_nu"),
            "budget": {},
            "parameters": {row.name: asdict(row) for row in fit.rows},
        },
    )
