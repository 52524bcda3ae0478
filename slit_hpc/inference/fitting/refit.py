"""From a lens in the right basin to the one that is the best fit under its own weights."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inference.fitting.adaptation import TIGHT, Relearning, adapt
from slit_hpc.inference.fitting.dithering import mean_gradient
from slit_hpc.inference.fitting.fairness import curvatures, determinant_tilt, error_axes
from slit_hpc.inference.fitting.newton import bounded_step, minimise
from slit_hpc.inference.fitting.objective import Expansion, Objective, Point
from slit_hpc.inference.fitting.systematics import with_systematics
from slit_hpc.inference.fitting.valley_floor import follow_valley
from slit_hpc.inference.likelihood.adjustment import Adjustment
from slit_hpc.inference.likelihood.forward import ForwardModel
from slit_hpc.inference.likelihood.valley import Valley
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.reweighting import WeightedFit
from slit_hpc.inversion.solver import Linearised
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

log = logging.getLogger(__name__)

_GRID_ROUNDS = 5  # at most, with a new layout each
_WEIGHT_ROUNDS = 6  # at most, on the last layout
_LAST_STEPS = 5  # at most, under the relaxed curvature
_LONGEST = 2.0  # σ, of such a step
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


class _Round:
    """The cost under the weights of one lens."""

    def __init__(
        self,
        model: ForwardModel,
        fit: WeightedFit,
        theta: Array,
        last: "_Round | None",
        tilted: bool = True,
        rough: bool = False,
    ) -> None:
        """`rough` keeps the Hessian and the response of `last`, which has the same layout."""
        plain = Objective(model, fit.solver, min(model.job.source.tolerance, TIGHT))
        self.start, self.objective = plain.at(theta, fit.x), plain
        self.expansion: Expansion
        if rough and last:
            self.expansion = replace(last.expansion, gradient=plain.gradient(self.start))
        else:
            known = np.linalg.inv(last.expansion.hessian) if last else None
            self.expansion = plain.expand(self.start, known)
        self.leaning = np.zeros(theta.size)
        if tilted:
            plain.tilt = tilt = determinant_tilt(plain, theta, self.expansion.hessian)
            self.expansion = replace(self.expansion, gradient=self.expansion.gradient + tilt.slope)

    def lean(self, slope: Array) -> None:
        """Add this to the tilt."""
        tilt = self.objective.tilt
        assert tilt
        self.objective.tilt, self.leaning = tilt._replace(slope=tilt.slope + slope), slope
        self.expansion = replace(self.expansion, gradient=self.expansion.gradient + slope)

    def descend(self) -> tuple[Point, float]:
        """The best lens under these weights, and its gain."""
        best = minimise(self.objective, self.start, self.expansion, enough=_ENOUGH)
        log.debug("pilot: cost %.2f -> %.2f", self.start.cost, best.cost)
        return best, self.start.cost - best.cost

    def step(self, hessian: Array, valley: Valley) -> tuple[Array, float]:
        """Newton's in the valley's straight coordinates, and its length in σ."""
        space, theta = self.objective.space, self.start.theta
        room = space.lower - theta, space.upper - theta
        gradient = valley.pulled_back(self.expansion.gradient, theta)
        step = bounded_step(gradient, hessian, *room, np.ones(theta.size, bool))
        return step, float(np.sqrt(step @ hessian @ step))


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
    now = _Round(model, relearn.first, theta, now)
    for _ in range(_WEIGHT_ROUNDS):
        best, gain = now.descend()
        if gain < _SETTLED:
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
    mean = mean_gradient(now.objective, now.start.theta, now.expansion.hessian, hessian, r_pix)
    if mean is not None:
        now.lean(mean - now.expansion.gradient)
    step, length = now.step(hessian, valley)
    share = 1.0
    for _ in range(_LAST_STEPS):
        if length**2 / 2 < _ENOUGH:
            break
        theta = valley.straightened(now.start.theta) + step * min(share, _LONGEST / length)
        theta = np.clip(valley.bent(theta), space.lower, space.upper)
        with suppress(SolveError):
            trial = _Round(model, relearn(theta), theta, now, rough=True)
            trial.lean(now.leaning)
            if (onward := trial.step(hessian, valley))[1] < length:
                now, (step, length) = trial, onward
                continue
        share /= 2
    best, objective = now.descend()[0], now.objective
    linearised = Linearised(objective.solver, best.x, now.expansion.response)
    if not objective.solver.size:
        return Refit(model, best.theta, hessian, linearised, None)
    assert objective.tilt
    tilt = objective.tilt.gradient(best.theta)
    cost = best.cost - objective.tilt.value(best.theta) + space.log_prior(best.theta)
    slope = objective.gradient(best) - tilt + space.log_prior_gradient(best.theta)
    slope, tilt = valley.pulled_back(np.array([slope, tilt]), best.theta) @ axes.T
    valley = valley.moved(best.theta)
    adjustment = Adjustment(whitener, np.array(cost), slope, tilt, frozen, relaxed, valley)
    return Refit(model, best.theta, hessian, linearised, adjustment)
