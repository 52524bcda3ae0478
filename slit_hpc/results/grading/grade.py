"""The one grader, of a best fit and of a run alike. A: quote it. B: look first. C: do not use."""

from collections.abc import Collection, Iterable, Sequence

from slit_hpc.errors import SlitError
from slit_hpc.results.grading.bounds import (
    Marginals,
    bound_findings,
    chain_marginals,
    laplace_marginals,
)
from slit_hpc.results.grading.chains import chain_findings
from slit_hpc.results.grading.diagnostics import NO_LENSING, diagnostic_findings
from slit_hpc.results.grading.findings import Finding
from slit_hpc.results.grading.quasar import quasar_findings
from slit_hpc.results.stored_fit import StoredFit
from slit_hpc.results.summary import Part
from slit_hpc.sampling.posterior import Posterior

_MEANINGS = {"A": "quote it", "B": "look first", "C": "do not use"}


def grade_of(findings: Iterable[Finding]) -> str:
    """The worst that any finding allows."""
    return max((finding.grade for finding in findings), default="A")


def shows_no_lensing(findings: Iterable[Finding]) -> bool:
    """If so, no value of the fit means anything."""
    return any(finding.kind == NO_LENSING for finding in findings)


def headline(findings: Collection[Finding]) -> str:
    """The grade and its meaning, as a sentence."""
    grade, none = grade_of(findings), shows_no_lensing(findings)
    return f"Grade {grade}: {'no lensing found' if none else _MEANINGS[grade]}."


def fit_findings(posterior: Posterior) -> list[Finding]:
    """All that is wrong with a best fit and its Laplace errors, worst first."""
    doubts = []
    if reason := posterior.pilot.fallback:
        text = f"The errors are a first estimate, as {reason}."
        doubts.append(Finding("fallback", text, "Run `sample`, which measures them."))
    return _findings([posterior], laplace_marginals(posterior.job, posterior.pilot), [], doubts)


def run_findings(
    fits: Sequence[StoredFit], parts: tuple[Part, ...], missing: Sequence[float]
) -> list[Finding]:
    """The same for a run, whose errors come from its chains. `missing` are r_pix without any."""
    return _findings(fits, chain_marginals(parts), list(chain_findings(parts, missing)), [])


def _findings(
    fits: Sequence[Posterior | StoredFit],
    marginals: Marginals,
    first: list[Finding],
    last: list[Finding],
) -> list[Finding]:
    """Of several r_pix, the best fit that fares worst speaks for all, as the others repeat it."""
    worst = max(map(_of_best_fit, fits), key=lambda found: (grade_of(found), len(found)))
    found = [*first, *worst, *bound_findings(fits[0].job, marginals), *last]
    if any(fit.r_pix == 1 for fit in fits):
        text = "r_pix 1 is too coarse a source grid, and is known to bias the lens."
        found.append(Finding("coarse", text, "Use r_pix 2 or more, and move any rpix1.h5 away."))
    return sorted(found, key=lambda finding: finding.grade, reverse=True)


def _of_best_fit(fit: Posterior | StoredFit) -> list[Finding]:
    try:
        found = list(diagnostic_findings(fit.job, fit.start, fit.signs))
        if fit.job.quasar or fit.job.point_source:
            found += quasar_findings(fit.job, fit.pilot)
        return found
    except SlitError as error:
        text = f"The fit at r_pix {fit.r_pix:g} could not be graded: {error}."
        return [Finding("ungraded", text, "Judge it by its pictures.")]
