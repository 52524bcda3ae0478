"""From a lens in the right basin to the one that is the best fit under its own weights."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from slit_hpc.inference.fitting.adaptation import TIGHT, Relearning, adapt
from slit_hpc.inference.fitting.dithering import dithered_fit
from slit_hpc.inference.fitting.fairness import curvatures, determinant_tilt, error_axes
from slit_hpc.inference.fitting.newton import minimise
from slit_hpc.inference.fitting.objective import Expansion, Objective, Point
from slit_hpc.inference.fitting.systematics import with_systematics
from slit_hpc.inference.fitting.valley_floor import follow_valley
from slit_hpc.inference.likelihood.adjustment import Adjustment
from slit_hpc.inference.likelihood.forward import ForwardModel
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.reweighting import WeightedFit
from slit_hpc.inversion.solver import Linearised
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

log = logging.getLogger(__name__)

_GRID_ROUNDS = 5  # at most, with a new layout each
_WEIGHT_ROUNDS = 6  # at most, on the last layout
_NO_MEAN = 4.0  # σ of scatter between grids, beyond which their mean is of no use
# Gains in ln L:
_NEAR = 30.0  # within which the determinant is worth its cost
_SETTLED = 0.5  # that a refit may still make once the weights are renewed
_ENOUGH = 0.005  # that one descent may leave


@dataclass(frozen=True, eq=False)
class Refit:
    """The best lens, with all that its likelihood needs."""

    model: ForwardModel
    theta: Array
    hessian: Array  # of minus the log-posterior, along the adjustment's valley
    linearised: Linearised
    adjustment: Adjustment | None
    scatter: float = 0.0  # of the best fit between grids, in σ


class _Round:
    """The cost under the weights of one lens."""

    def __init__(
        self,
        model: ForwardModel,
        fit: WeightedFit,
        theta: Array,
        last: "_Round | None",
        tilted: bool = True,
    ) -> None:
        plain = Objective(model, fit.solver, min(model.job.source.tolerance, TIGHT))
        self.start, self.objective = plain.at(theta, fit.x), plain
        known = np.linalg.inv(last.expansion.hessian) if last else None
        self.expansion: Expansion = plain.expand(self.start, known)
        if tilted:
            plain.tilt = tilt = determinant_tilt(plain, theta, self.expansion.hessian)
            self.expansion = replace(self.expansion, gradient=self.expansion.gradient + tilt.slope)

    def descend(self) -> tuple[Point, float]:
        """The best lens under these weights, and its gain."""
        best = minimise(self.objective, self.start, self.expansion, enough=_ENOUGH)
        log.debug("pilot: cost %.2f -> %.2f", self.start.cost, best.cost)
        return best, self.start.cost - best.cost


def refit(job: Job, exposure: Exposure, theta: Array, r_pix: float) -> Refit:
    """Renew the layout, and then the weights alone, until the lens stays put."""
    now, gain, allowing = None, np.inf, exposure
    for done in range(_GRID_ROUNDS):
        model, fit = adapt(job, allowing, theta, r_pix)
        now = _Round(model, fit, theta, now, tilted=gain < _NEAR)
        best, gain = now.descend()
        theta = best.theta
        if done == _GRID_ROUNDS - 1 or (now.objective.tilt and gain < _SETTLED):
            break
        allowing = with_systematics(exposure, model, theta, fit.solver, best.x)
    # A new grid's pixels fall elsewhere, which would jolt the fit each time.
    relearn = Relearning(model, theta, r_pix)
    now, is_settled = _Round(model, relearn.first, theta, now), gain < _SETTLED
    for _ in range(_WEIGHT_ROUNDS):
        best, gain = now.descend()
        if is_settled or gain < _SETTLED:
            break
        now = _Round(model, relearn(best.theta), best.theta, now)
    else:
        if gain > theta.size:
            log.warning("the best fit had not settled after %d reweightings", _WEIGHT_ROUNDS)
    return _relaxed(now, best, relearn, r_pix)


def _relaxed(now: _Round, best: Point, relearn: Relearning, r_pix: float) -> Refit:
    """Frozen weights hold each descent back, so the last steps take the relaxed curvature."""
    model, space, axes = relearn.model, relearn.model.space, error_axes(now.expansion.hessian)
    valley = follow_valley(now.objective, best, now.expansion)
    frozen, relaxed = curvatures(now.objective, now.start, now.expansion, valley, relearn)
    whitener = np.linalg.inv(axes)
    hessian = whitener @ relaxed @ whitener.T + np.diag(space.prior_sd**-2)
    objective, response = now.objective, now.expansion.response
    if not objective.solver.size:
        return Refit(
            model, best.theta, hessian, Linearised(objective.solver, best.x, response), None
        )
    mean = dithered_fit(objective, now.start.theta, now.expansion.hessian, hessian, valley, r_pix)
    if mean and mean.scatter < _NO_MEAN:
        theta, gradient = mean.theta, mean.gradient
    else:
        theta, gradient = best.theta, valley.pulled_back(objective.gradient(best), best.theta)
    fit = relearn(theta)
    plain = Objective(model, fit.solver, objective.tolerance)
    best = plain.at(theta, fit.x)
    own, prior = valley.pulled_back(
        np.array([plain.gradient(best), space.log_prior_gradient(theta)]), theta
    )
    cost, slope = np.array(best.cost + space.log_prior(theta)), axes @ (own + prior)
    adjustment = Adjustment(
        whitener, cost, slope, axes @ (gradient - own), frozen, relaxed, valley.moved(theta)
    )
    linearised = Linearised(fit.solver, best.x, response)
    return Refit(model, theta, hessian, linearised, adjustment, mean.scatter if mean else 0.0)
