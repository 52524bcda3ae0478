"""Parameters whose posterior is shaped by the bounds of their prior, rather than by the data."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import GRID_GROUP, Address, Free, Job
from slit_hpc.model.parameters import may_vanish
from slit_hpc.results.grading.findings import NOTE, Finding
from slit_hpc.results.summary import Part

CONFIDENCE = 0.95  # of an upper limit

_NEAR_BOUND, _NEAR_SHARE = 0.5, 0.03  # a Gaussian cut at about 2.3 sd has 3% within 0.5 sd of it
_LOOSE = 0.8  # of the sd of a uniform prior
_QUANTILES = (np.arange(400) + 0.5) / 400


class Marginal(NamedTuple):
    """One parameter's posterior at one r_pix, as values of equal weight and their stated error."""

    values: Array
    sd: float

    def presses_on(self, bound: float) -> bool:
        """Whether the bound cuts off a part of it that matters."""
        return bool(np.mean(np.abs(self.values - bound) < _NEAR_BOUND * self.sd) > _NEAR_SHARE)


Marginals = Mapping[str, list[Marginal]]  # by parameter, for each r_pix; none for wrapping angles


def laplace_marginals(job: Job, pilot: PilotState) -> Marginals:
    """The Gaussians of a best fit and its errors, cut at the bounds."""
    marginals, errors = {}, np.sqrt(np.diag(pilot.covariance))
    fitted = zip(job.free().items(), pilot.theta, errors, pilot.periods, strict=True)
    for (name, prior), best, sd, period in fitted:
        if not period:
            low, high = special.ndtr((np.array([prior.min, prior.max]) - best) / sd)
            values = best + sd * special.ndtri(low + (high - low) * _QUANTILES)
            marginals[name] = [Marginal(values, float(sd))]
    return marginals


def chain_marginals(parts: tuple[Part, ...]) -> Marginals:
    """The samples of each chain after its burn-in."""
    return {
        name: [Marginal(part.samples[:, column], part.parameters[name].sd) for part in parts]
        for column, name in enumerate(parts[0].parameters)
        if not all(part.periods[column] for part in parts)
    }


def upper_limits(job: Job, marginals: Marginals) -> dict[str, float]:
    """By name, the limit on each strength of a further mass that the data allow to be zero."""
    limits, priors = {}, job.free()
    for name, each in marginals.items():
        prior = priors[name]
        reaches_zero = any(own.presses_on(prior.min) for own in each)
        is_held = _fills(prior, each) or any(own.presses_on(prior.max) for own in each)
        if may_vanish(name, prior) and reaches_zero and not is_held:
            limits[name] = max(float(np.quantile(own.values, CONFIDENCE)) for own in each)
    return limits


def bound_findings(job: Job, marginals: Marginals) -> Iterator[Finding]:
    """A warning for each parameter that its bounds hold, and a note for each upper limit."""
    priors, limits = job.free(), upper_limits(job, marginals)
    for name, limit in limits.items():
        text = f"{name} may be zero, and is below {limit:.2g} with {CONFIDENCE:.0%} probability."
        yield Finding("upper_limit", text, "Quote that as an upper limit.", NOTE)
    # The source grid's offsets are meant to roam, and nothing places a mass that may be absent.
    exempt = {GRID_GROUP, *(Address.of(name).label for name in limits)}
    for name, each in marginals.items():
        if Address.of(name).label not in exempt:
            yield from _held(name, priors[name], each)


def _held(name: str, prior: Free, each: list[Marginal]) -> Iterator[Finding]:
    if _fills(prior, each):
        yield Finding(
            "loose",
            f"{name} fills its prior, {prior.min:g} to {prior.max:g}, so its error comes from "
            "those bounds and not from the data.",
            "Widen them if they are narrow; if not, see whether the mask holds the arcs.",
        )
        return
    for side, bound in ("lower", prior.min), ("upper", prior.max):
        if any(own.presses_on(bound) for own in each):
            yield Finding(
                "bound",
                f"{name} presses on its {side} prior bound, {bound:g}.",
                "Unless the bound is physical, widen it and fit again, into a new folder.",
                "C" if name == "mass0.theta_E" else "B",  # which then says nothing of the lens
            )


def _fills(prior: Free, each: list[Marginal]) -> bool:
    uniform_sd = (prior.max - prior.min) / math.sqrt(12)
    return prior.prior == "uniform" and min(own.sd for own in each) > _LOOSE * uniform_sd
