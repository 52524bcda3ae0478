"""What is wrong with the chains of a run: their convergence, and their agreement."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from slit_hpc.model.components import GRID_GROUP, Address
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.model.settings.sampling import SAMPLING
from slit_hpc.results.grading.findings import Finding, listed
from slit_hpc.results.summary import Part

_SAMPLE_MORE = "Run `sample` again without --steps, or with more; raise max_steps if it ends there."
_SAMPLE_THE_REST = (
    "Run `slit-hpc sample` again with the same job and --out, but without --r-pix. To do without "
    "what is missing, first take it out of `r_pix` in the job."
)


def chain_findings(parts: Sequence[Part], missing: Sequence[float]) -> Iterator[Finding]:
    """Yield the warnings about a run's chains. `missing` lists the r_pix that have no samples."""
    for part in parts:
        yield from _convergence(part)
    if missing:
        text = f"The result is missing r_pix {listed(missing)}, which the job lists."
        yield Finding("missing", text, _SAMPLE_THE_REST)
    yield from _disagreement(parts)


def _convergence(part: Part) -> Iterator[Finding]:
    convergence, label = part.diagnostics, f"The chain at r_pix {part.r_pix:g}"
    if np.isnan(convergence.tau).any():
        text = f"{label} is too short to judge, with {convergence.steps} steps."
        yield Finding("short", text, _SAMPLE_MORE, "C")
    elif not convergence.long_enough:
        taus = (convergence.steps - convergence.burn_in) / convergence.tau.max()
        text = (
            f"{label} is too short: {convergence.ess.min():.0f} effective samples over {taus:.0f} "
            f"autocorrelation times, where it needs {convergence.target_ess:g} samples "
            f"and {SAMPLING.least_autocorrelation_times} such times."
        )
        yield Finding("short", text, _SAMPLE_MORE, "C")
    elif not convergence.steady:
        name = list(part.parameters)[convergence.drift.argmax()]
        text = (
            f"{label} is still drifting: the drift between its halves is "
            f"{convergence.drift.max():.3f} for {name}, above {SAMPLING.largest_drift}."
        )
        yield Finding("drift", text, _SAMPLE_MORE, "C")
    elif not convergence.mixed:
        name = list(part.parameters)[convergence.r_hat.argmax()]
        text = (
            f"{label} has walkers that disagree: R-hat is {convergence.r_hat.max():.2f} for {name}."
        )
        yield Finding("unmixed", text, _SAMPLE_MORE, "C")
    if (rate := part.chain.failure_rate) > GRADING.failed_proposals.b:
        yield Finding(
            "failed",
            f"{label} rejected {rate:.1%} of its proposals because their solve failed, so part of "
            "the posterior may be missing.",
            "Look for bad pixels with `check`, and for values at which a plugin is not finite.",
            "C" if rate > GRADING.failed_proposals.c else "B",
        )
    if convergence.stranded:
        yield Finding(
            "stranded",
            f"{label} has {len(convergence.stranded)} stranded walker(s), left out of the result: "
            f"number {listed(convergence.stranded[:10])}.",
            "Sample further; if they stay, try another seed and look for a second mode.",
        )


def _disagreement(parts: Sequence[Part]) -> Iterator[Finding]:
    """Yield one warning that names each parameter on which two r_pix disagree."""
    worst = {}
    for name in parts[0].parameters:
        pairs = [(_tension(a, b, name), a.r_pix, b.r_pix) for a, b in combinations(parts, 2)]
        if pairs and max(pairs)[0] > GRADING.r_pix_tension and Address.of(name).group != GRID_GROUP:
            worst[name] = max(pairs)
    if worst:
        items = (f"{k} by {z:.1f} sigma (r_pix {a:g} and {b:g})" for k, (z, a, b) in worst.items())
        yield Finding(
            "disagreement",
            f"The r_pix runs disagree beyond their errors: {', '.join(items)}.",
            "Quote the combined errors, which include this spread, and check the residuals.",
        )


def _tension(a: Part, b: Part, name: str) -> float:
    """Return the difference of two chains' means, over their errors added in quadrature."""
    first, second = a.parameters[name], b.parameters[name]
    return abs(first.mean - second.mean) / max(math.hypot(first.sd, second.sd), 1e-300)
