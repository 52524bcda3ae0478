"""The one grader, of a best fit and of a run alike. A: quote it. B: look first. C: do not use."""

from collections.abc import Collection, Iterable, Sequence

from slit_hpc.errors import SlitError
from slit_hpc.results.grading.chains import chain_findings
from slit_hpc.results.grading.diagnostics import NO_LENSING, diagnostic_findings
from slit_hpc.results.grading.findings import Finding
from slit_hpc.results.grading.prior_bounds import (
    Marginals,
    bound_findings,
    chain_marginals,
    laplace_marginals,
    precision_findings,
)
from slit_hpc.results.grading.quasar import quasar_findings
from slit_hpc.results.stored_fit import StoredFit
from slit_hpc.results.summary import Part
from slit_hpc.sampling.posterior import Posterior

_MEANINGS = {"A": "quote it", "B": "look first", "C": "do not use"}
# What to look at, for each kind of finding that puts the lens itself in doubt.
_DOUBTS = {
    "whether the arcs are real": ("weak", "faint", "counter_image", "unresolved", "imprecise"),
    "the other lens that fits": ("rival", "drifted"),
    "the source": ("single", "large_source", "edge"),
    "the residuals": ("fit", "lump", "structure", "outlier"),
    "the mass": ("shear", "flat", "tension"),
}


def grade_of(findings: Iterable[Finding]) -> str:
    """Return the worst grade that any of the findings gives, or "A" if there are none."""
    return max((finding.grade for finding in findings), default="A")


def shows_no_lensing(findings: Iterable[Finding]) -> bool:
    """Return whether no lensing was found, in which case no fitted value means anything."""
    return any(finding.kind == NO_LENSING for finding in findings)


def headline(findings: Collection[Finding]) -> str:
    """Return the grade and its meaning, as a sentence."""
    grade, is_no_lens = grade_of(findings), shows_no_lensing(findings)
    if grade == "B" and (doubts := _doubts(findings)):
        return f"Grade B: look first, at {doubts[0]}."
    return f"Grade {grade}: {'no lensing found' if is_no_lens else _MEANINGS[grade]}."


def fit_findings(posterior: Posterior) -> list[Finding]:
    """Return all that is wrong with a best fit and its Laplace errors, worst first."""
    doubts = []
    if reason := posterior.pilot.fallback:
        text = f"The errors are a first estimate, as {reason}."
        doubts.append(Finding("fallback", text, "Run `sample`, which measures them."))
    return _findings([posterior], laplace_marginals(posterior.job, posterior.pilot), [], doubts)


def run_findings(
    fits: Sequence[StoredFit], parts: tuple[Part, ...], missing: Sequence[float]
) -> list[Finding]:
    """Return all that is wrong with a run's best fits and its chains, worst first.

    `missing` lists the r_pix that the job asks for, but that have no samples.
    """
    return _findings(fits, chain_marginals(parts), list(chain_findings(parts, missing)), [])


def _findings(
    fits: Sequence[Posterior | StoredFit],
    marginals: Marginals,
    first: list[Finding],
    last: list[Finding],
) -> list[Finding]:
    """Gather the findings about the fits and the bounds, and sort them by grade.

    Within a grade, they stand between those of `first` and `last`. Only the r_pix whose best fit
    fares worst is reported, as the others would repeat its warnings.
    """
    worst = max(map(_of_best_fit, fits), key=lambda findings: (grade_of(findings), len(findings)))
    if not last and not shows_no_lensing(worst):  # errors that are only an estimate say nothing
        worst += precision_findings(fits[0].job, marginals)
    worst += several_doubts(worst)
    findings = [*first, *worst, *bound_findings(fits[0].job, marginals), *last]
    if any(fit.r_pix == 1 for fit in fits):
        text = "r_pix 1 is too coarse a source grid, and is known to bias the lens."
        findings.append(Finding("coarse", text, "Use r_pix 2 or more, and move any rpix1.h5 away."))
    return sorted(findings, key=lambda finding: finding.grade, reverse=True)


def several_doubts(findings: Collection[Finding]) -> list[Finding]:
    """Return a finding of grade C if the lens is in doubt for several independent reasons."""
    if len(doubts := _doubts(findings)) < 2 or grade_of(findings) == "C":
        return []
    text = f"More than one thing is in doubt: {', '.join(doubts[:-1])} and {doubts[-1]}."
    return [Finding("doubts", text, "Look at the roles in the preview of `init`.", "C")]


def _doubts(findings: Collection[Finding]) -> list[str]:
    kinds = {finding.kind for finding in findings if finding.grade == "B"}
    return [doubt for doubt, its_kinds in _DOUBTS.items() if kinds.intersection(its_kinds)]


def _of_best_fit(fit: Posterior | StoredFit) -> list[Finding]:
    try:
        findings = list(diagnostic_findings(fit.job, fit.start, fit.signs))
        if fit.job.quasar or fit.job.point_source:
            findings += quasar_findings(fit.job, fit.pilot)
        return findings
    except SlitError as error:
        text = f"The fit at r_pix {fit.r_pix:g} could not be graded: {error}."
        return [Finding("ungraded", text, "Judge it by its pictures.")]
