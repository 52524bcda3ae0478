"""Parameters whose posterior is shaped by the bounds of their prior, rather than by the data."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import GRID_GROUP, Address, Free
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import may_vanish
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.results.derived import deflector_count
from slit_hpc.results.grading.findings import NOTE, Finding
from slit_hpc.results.summary import Part

CONFIDENCE = 0.95  # of an upper limit

# A posterior presses on a bound if more than this share of it lies within so many sd of the bound.
# A Gaussian that is cut at about 2.3 sd does.
_NEAR_SHARE, _NEAR_BOUND = 0.03, 0.5
_FILLING_WIDTH = 0.8  # of a uniform prior's sd, above which a posterior fills that prior
_QUANTILES = (np.arange(400) + 0.5) / 400  # at which values stand for a Gaussian


class Marginal(NamedTuple):
    """One parameter's posterior at one r_pix, as values of equal weight, and its quoted error."""

    values: Array
    sd: float

    def presses_on(self, bound: float) -> bool:
        """Return whether a bound cuts off enough of the posterior to change its mean and error."""
        return bool(np.mean(np.abs(self.values - bound) < _NEAR_BOUND * self.sd) > _NEAR_SHARE)


# Each parameter's posterior at each r_pix. An angle that wraps has no bounds, and so no entry.
Marginals = Mapping[str, list[Marginal]]


def laplace_marginals(job: Job, pilot: PilotState) -> Marginals:
    """Return each parameter's Gaussian about the best fit, cut at the bounds of its prior."""
    marginals, errors = {}, np.sqrt(np.diag(pilot.covariance))
    fitted = zip(job.free().items(), pilot.theta, errors, pilot.periods, strict=True)
    for (name, prior), best, sd, period in fitted:
        if not period:
            low, high = special.ndtr((np.array([prior.min, prior.max]) - best) / sd)
            values = best + sd * special.ndtri(low + (high - low) * _QUANTILES)
            marginals[name] = [Marginal(values, float(sd))]
    return marginals


def chain_marginals(parts: tuple[Part, ...]) -> Marginals:
    """Return each parameter's samples after burn-in, for each chain."""
    return {
        name: [Marginal(part.samples[:, column], part.parameters[name].sd) for part in parts]
        for column, name in enumerate(parts[0].parameters)
        if not all(part.periods[column] for part in parts)
    }


def upper_limits(job: Job, marginals: Marginals) -> dict[str, float]:
    """Return the upper limit on the strength of each further mass that may be zero, by name."""
    limits, priors = {}, job.free()
    for name, by_r_pix in marginals.items():
        prior = priors[name]
        reaches_zero = any(marginal.presses_on(prior.min) for marginal in by_r_pix)
        is_held = _fills(prior, by_r_pix) or any(
            marginal.presses_on(prior.max) for marginal in by_r_pix
        )
        if may_vanish(name, prior) and reaches_zero and not is_held:
            limits[name] = max(
                float(np.quantile(marginal.values, CONFIDENCE)) for marginal in by_r_pix
            )
    return limits


def bound_findings(job: Job, marginals: Marginals) -> Iterator[Finding]:
    """Yield a warning for each parameter that its bounds hold, and a note for each upper limit."""
    priors, limits = job.free(), upper_limits(job, marginals)
    for name, limit in limits.items():
        text = f"{name} may be zero, and is below {limit:.2g} with {CONFIDENCE:.0%} probability."
        yield Finding("upper_limit", text, "Quote that as an upper limit.", NOTE)
    # The source grid's offsets are meant to roam, and nothing places a mass that may be absent.
    exempt = {GRID_GROUP, *(Address.of(name).label for name in limits)}
    for name, by_r_pix in marginals.items():
        if Address.of(name).label not in exempt:
            yield from _held(name, priors[name], by_r_pix)


def precision_findings(job: Job, marginals: Marginals) -> Iterator[Finding]:
    """Yield a warning if the arcs that the search found hardly measure a lone deflector's θ_E."""
    radii = marginals.get("mass0.theta_E") if job.search and not job.quasar else None
    if radii and deflector_count(job) == 1:
        share = max(radius.sd / float(radius.values.mean()) for radius in radii)
        if share > GRADING.einstein_radius_error:
            yield Finding(
                "imprecise",
                f"The arcs give theta_E only to {share:.0%}, so it rests on the priors.",
                "Check that the counter-image is real, if possible in another band.",
            )


def _held(name: str, prior: Free, by_r_pix: list[Marginal]) -> Iterator[Finding]:
    """Yield a warning if a parameter fills its prior, or else one for each bound it presses on."""
    if _fills(prior, by_r_pix):
        yield Finding(
            "loose",
            f"{name} fills its prior, {prior.min:g} to {prior.max:g}, so its error comes from "
            "those bounds and not from the data.",
            "Widen the bounds if they are narrow. If not, check that the "
            "fitted pixels hold the arcs.",
        )
        return
    for side, bound in ("lower", prior.min), ("upper", prior.max):
        if any(marginal.presses_on(bound) for marginal in by_r_pix):
            yield Finding(
                "bound",
                f"{name} presses on its {side} prior bound, {bound:g}.",
                "Unless the bound is physical, widen it and fit again, into a new folder.",
                "C" if name == "mass0.theta_E" else "B",  # the fit may miss the lens altogether
            )


def _fills(prior: Free, by_r_pix: list[Marginal]) -> bool:
    """Return whether the posterior is nearly as wide as its uniform prior, at every r_pix."""
    uniform_sd = (prior.max - prior.min) / math.sqrt(12)
    return (
        prior.prior == "uniform"
        and min(marginal.sd for marginal in by_r_pix) > _FILLING_WIDTH * uniform_sd
    )
