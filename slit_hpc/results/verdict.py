"""Whether a run can be quoted, and what to do next, in plain words."""

import shlex
from typing import NamedTuple

from slit_hpc.results.findings import poor_fit
from slit_hpc.results.run_results import Results


class Verdict(NamedTuple):
    """`state` is "good", "caution" or "bad"."""

    state: str
    headline: str
    warnings: list[str]
    next_step: str

    def __str__(self) -> str:
        return "\n".join([self.headline, *(f"- {w}" for w in self.warnings), self.next_step])


def judge(results: Results) -> Verdict:
    """The verdict from the chains' diagnostics and from the quality of the fit."""
    warnings = results.warnings + _about_the_fit(results)
    carry_on = (
        "Next: let the chains run on, then make this report again. "
        f"If the run has stopped, `{_resume_command(results)}` resumes it."
    )
    if not results.converged:
        return Verdict("bad", "Not converged: do not quote these numbers yet.", warnings, carry_on)
    if results.run.missing:
        headline = "Converged so far, but the run is incomplete."
        return Verdict("caution", headline, warnings, carry_on)
    if warnings:
        step = "Next: settle each warning before you quote the numbers."
        return Verdict("caution", "Converged, with warnings.", warnings, step)
    step = (
        "Next: check that the residuals look like noise and the source like a galaxy. "
        "If they do, quote the table."
    )
    return Verdict("good", "Converged.", [], step)


def _about_the_fit(results: Results) -> list[str]:
    chi2_nu, pixels = results.best_fit.chi2_nu, results.job.observation.mask.sum()
    found = [str(finding) for finding in poor_fit(chi2_nu, pixels)]
    if not results.source_properties:
        found.append("Some draws have no source light. Check that the mask covers the arcs.")
    return found


def _resume_command(results: Results) -> str:
    path = results.job.origin.path
    job = [str(path)] if path else [] if results.true_source else ["JOB"]
    return shlex.join(["slit-hpc", "sample", *job, "--out", str(results.folder)])
