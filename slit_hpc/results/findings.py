"""What is wrong with a run or a fit, in plain words, and what to do about it."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from slit_hpc.inference.sampling.diagnostics import DRIFT_LIMIT, LEAST_TAUS
from slit_hpc.model.job import GRID_GROUP, Address, Free
from slit_hpc.results.summary import Part

_POOR_FIT = 1.2  # chi-squared per fitted pixel, less its own noise
_NO_FIT = 5.0  # the same, beyond which the model misses by more than twice the noise
_EDGE_LIMIT = 0.05  # of the source's peak
_TENSION_LIMIT = 2.0  # in the two errors added in quadrature
_NEAR_BOUND, _NEAR_SHARE = 0.5, 0.03  # a Gaussian cut at about 2.3 sd has 3% within 0.5 sd of it
_LOOSE = 0.8  # of the sd of a uniform prior

_FAILURES = 0.1, 0.01  # of the proposals, for grades C and B
_SAMPLE_MORE = "Run `sample` again without --steps, or with more; raise max_steps if it ends there."


class Finding(NamedTuple):
    """`kind` is one word for programs, and the rest is for people."""

    kind: str
    text: str
    advice: str
    grade: str = "B"  # the best that a result with this finding can have

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".rstrip()


def sentence(text: str) -> str:
    """With a capital and a full stop."""
    return f"{text[0].upper()}{text[1:].removesuffix('.')}."


def findings(parts: Sequence[Part], missing: Sequence[float]) -> Iterator[Finding]:
    """Every warning about a run, those on convergence first."""
    for part in parts:
        yield from _convergence(part)
    if missing:
        text = f"The result is missing r_pix {_join(missing)}, which the job lists."
        yield Finding("missing", text, "Sample what is missing, and combine again.")
    yield from _prior_bounds(parts)
    if bright := [part.r_pix for part in parts if part.chain.edge_brightness > _EDGE_LIMIT]:
        level = max(part.chain.edge_brightness for part in parts)
        yield Finding(
            "edge",
            f"Source flux reaches the grid's edge at r_pix {_join(bright)}, "
            f"at {level:.0%} of the peak.",
            "Widen the mask or raise [source] size, and look for unmodelled lens light or sky.",
        )
    yield from _disagreement(parts)
    if any(part.r_pix == 1 for part in parts):
        text = "r_pix 1 is too coarse a source grid, and is known to bias the lens."
        yield Finding("coarse", text, "Move rpix1.h5 out of the folder, and use r_pix 2 or more.")


def poor_fit(chi2_nu: float, pixels: int) -> Iterator[Finding]:
    """A warning, if chi-squared is beyond what the noise of that many pixels explains."""
    if chi2_nu > _POOR_FIT + 3 * math.sqrt(2 / pixels):
        yield Finding(
            "fit",
            f"The model fits poorly (chi2_nu = {chi2_nu:.2f}), so the errors are too small.",
            "Look in the residuals for unmodelled light, and check the noise and the PSF.",
            "C" if chi2_nu > _NO_FIT else "B",
        )


def filled_prior(name: str, prior: Free, sd: float) -> Iterator[Finding]:
    """A warning, if a parameter's error is little less than that of its uniform prior."""
    loose = prior.prior == "uniform" and sd > _LOOSE * (prior.max - prior.min) / math.sqrt(12)
    if loose and not is_offset(name):
        yield Finding(
            "loose",
            f"{name} fills its prior, {prior.min:g} to {prior.max:g}, so its error comes from "
            "those bounds and not from the data.",
            "Widen them if they are narrow; if not, see whether the mask holds the arcs.",
        )


def pressed_bound(name: str, side: str, bound: float, where: str = "") -> Finding:
    """An Einstein radius that is held by its prior says nothing of the lens."""
    return Finding(
        "bound",
        f"{name} presses on its {side} prior bound, {bound:g}{where}.",
        "Unless the bound is physical, widen it and fit again, into a new folder.",
        "C" if name == "mass0.theta_E" else "B",
    )


def _convergence(part: Part) -> Iterator[Finding]:
    found, label = part.diagnostics, f"The chain at r_pix {part.r_pix:g}"
    if np.isnan(found.tau).any():
        text = f"{label} is too short to judge, with {found.steps} steps."
        yield Finding("short", text, _SAMPLE_MORE, "C")
    elif not found.long_enough:
        taus = (found.steps - found.burn_in) / found.tau.max()
        text = (
            f"{label} is too short: {found.ess.min():.0f} effective samples over {taus:.0f} "
            f"autocorrelation times, where it needs {found.target_ess:g} and {LEAST_TAUS}."
        )
        yield Finding("short", text, _SAMPLE_MORE, "C")
    elif not found.steady:
        name = list(part.parameters)[found.drift.argmax()]
        text = (
            f"{label} is still drifting: the drift between its halves is {found.drift.max():.3f} "
            f"for {name}, above {DRIFT_LIMIT}."
        )
        yield Finding("drift", text, _SAMPLE_MORE, "C")
    elif not found.mixed:
        name = list(part.parameters)[found.r_hat.argmax()]
        text = f"{label} has walkers that disagree: R-hat is {found.r_hat.max():.2f} for {name}."
        yield Finding("unmixed", text, _SAMPLE_MORE, "C")
    if (rate := part.chain.failure_rate) > _FAILURES[1]:
        yield Finding(
            "failed",
            f"{label} rejected {rate:.1%} of its proposals because their solve failed, so part of "
            "the posterior may be missing.",
            "Look for bad pixels with `check`, and for values at which a plugin is not finite.",
            "C" if rate > _FAILURES[0] else "B",
        )
    if found.stranded:
        yield Finding(
            "stranded",
            f"{label} has {len(found.stranded)} stranded walker(s), left out of the result: "
            f"number {_join(found.stranded[:10])}.",
            "Sample further; if they stay, try another seed and look for a second mode.",
        )


def _prior_bounds(parts: Sequence[Part]) -> Iterator[Finding]:
    for column, name in enumerate(parts[0].parameters):
        if is_offset(name):
            continue
        prior, wraps = parts[0].chain.job.free()[name], all(p.periods[column] for p in parts)
        spread = min(part.parameters[name].sd for part in parts)
        if wraps:
            continue
        if loose := list(filled_prior(name, prior, spread)):
            yield from loose
            continue
        for side, bound in (("lower", prior.min), ("upper", prior.max)):
            pressing = [
                part.r_pix
                for part in parts
                if np.mean(
                    abs(part.samples[:, column] - bound) < _NEAR_BOUND * part.parameters[name].sd
                )
                > _NEAR_SHARE
            ]
            if pressing:
                yield pressed_bound(name, side, bound, f", at r_pix {_join(pressing)}")


def _disagreement(parts: Sequence[Part]) -> Iterator[Finding]:
    worst = {}
    for name in parts[0].parameters:
        pairs = [(_tension(a, b, name), a.r_pix, b.r_pix) for a, b in combinations(parts, 2)]
        if pairs and max(pairs)[0] > _TENSION_LIMIT and not is_offset(name):
            worst[name] = max(pairs)
    if worst:
        items = (f"{k} by {z:.1f} sigma (r_pix {a:g} and {b:g})" for k, (z, a, b) in worst.items())
        yield Finding(
            "disagreement",
            f"The r_pix runs disagree beyond their errors: {', '.join(items)}.",
            "Quote the combined errors, which include this spread, and check the residuals.",
        )


def is_offset(name: str) -> bool:
    """The source grid's offsets are meant to roam their whole range."""
    return Address.of(name).group == GRID_GROUP


def _tension(a: Part, b: Part, name: str) -> float:
    first, second = a.parameters[name], b.parameters[name]
    return abs(first.mean - second.mean) / max(math.hypot(first.sd, second.sd), 1e-300)


def _join(values: Sequence[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)
