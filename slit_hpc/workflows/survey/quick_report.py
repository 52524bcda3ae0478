"""The report of a survey's lens that has a best fit and Laplace errors, but no chains.

It shows what the survey stored and fits nothing, so it needs neither the lens's images nor the
likelihood that made the fit.
"""

import logging
import shlex
from pathlib import Path
from typing import NamedTuple

from slit_hpc.errors import InputError
from slit_hpc.io.chain_store.chain_file import read_chains
from slit_hpc.io.jobfile.toml_file import read_text
from slit_hpc.results.derived import radius_to_quote
from slit_hpc.results.folder import write_folder
from slit_hpc.results.grading.diagnostics import NO_LENSING
from slit_hpc.results.grading.findings import Finding, sentence
from slit_hpc.results.grading.grade import headline
from slit_hpc.results.labels import unit
from slit_hpc.results.report.templates import render
from slit_hpc.results.table import Row, as_csv, as_latex
from slit_hpc.version import LIKELIHOOD
from slit_hpc.workflows.survey.record import JOB, PICTURE, Outcome, changed_file, read_record
from slit_hpc.workflows.survey.summary import SUMMARY

log = logging.getLogger(__name__)


class QuickFit(NamedTuple):
    """A lens's stored outcome, with the remarks that go with it."""

    folder: Path
    outcome: Outcome
    likelihood: int
    notes: list[str]

    @property
    def rows(self) -> list[Row]:
        """The table of results, in which each quantity's posterior is taken to be Gaussian."""
        return [
            Row(name, "laplace", unit(name), mean, sd, mean, mean - sd, mean + sd)
            for name, (mean, sd) in self.outcome.values.items()
        ]

    @property
    def headline(self) -> str:
        """The grade and its meaning, as a sentence."""
        kind = "stored" if self.outcome.values else NO_LENSING
        return headline([Finding(kind, "", "", self.outcome.grade)])


def quick_fit(folder: Path) -> QuickFit | None:
    """Return a folder's quick fit, or None if it has samples or is not a survey's lens."""
    if (folder / SUMMARY).exists() and (folder / "index.html").exists():
        raise InputError(
            f"{folder} is a whole survey, whose page is {folder / 'index.html'}; give the folder "
            f"of one lens, in {folder / 'lenses'}"
        )
    if not (record := read_record(folder)) or not (outcome := record.outcome):
        return None
    changed = changed_file(folder, record)
    if any(chain.steps for chain in read_chains(folder)):
        if changed and changed not in record.chains:
            log.warning("%s has changed since the survey's fit; this shows the chains", changed)
        return None
    if changed:
        raise InputError(f"{changed} has changed since {folder} was fitted; run `survey` again")
    if not outcome.method:
        raise InputError(f"{folder} holds nothing to report. {' '.join(outcome.reasons)}")
    if outcome.method == "chain":  # the chains' files have been deleted
        return None
    notes = list(map(sentence, dict.fromkeys([*record.notes, *outcome.notes])))
    notes += radius_to_quote(outcome.facts.get("deflectors", 1), outcome.values)
    if record.likelihood != LIKELIHOOD:
        notes.append(
            f"This best fit and its Laplace errors are of likelihood {record.likelihood}, and "
            f"this release has likelihood {LIKELIHOOD}, so a new fit may differ."
        )
    elif outcome.values:
        words = shlex.join(["slit-hpc", "sample", str(folder / JOB), "--out", str(folder)])
        notes.append(
            "These are the best fit and its Laplace errors. For chains, the corner plot and the "
            f"source's draws, run the survey without --quick, or run: {words}"
        )
    return QuickFit(folder, outcome, record.likelihood, notes)


def write_quick_report(fit: QuickFit, out: Path | None = None) -> Path:
    """Write the page, the picture and the tables, and return the page's path."""
    grade, reasons = fit.outcome.grade, fit.outcome.reasons
    made = {
        "parameters.csv": as_csv(fit.rows, grade),
        "parameters.tex": as_latex(fit.rows, True, grade, reasons),
    }
    contents = {name: text.encode() for name, text in made.items()}
    if (fit.folder / PICTURE).exists():
        contents["model.jpg"] = (fit.folder / PICTURE).read_bytes()
    contents["index.html"] = _page(fit, contents.get("model.jpg")).encode(errors="replace")
    return write_folder(out or fit.folder / "report", contents)[-1]


def _page(fit: QuickFit, picture: bytes | None) -> str:
    return render(
        "workflows/survey/quick_report.html",
        title=f"slit_hpc report: {fit.folder.resolve().name}",
        fit=fit,
        picture=picture,
        rows=[[row.name, row.unit, row.rounded(row.mean), row.rounded(row.sd)] for row in fit.rows],
        job=read_text(fit.folder / JOB),
    )
