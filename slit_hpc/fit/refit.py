"""From a lens in the right basin to the one that is the best fit under its own weights."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slit_hpc.fit.adaptation import Relearning, adapt
from slit_hpc.fit.dithering import dithered_fit
from slit_hpc.fit.objective import Point, error_axes
from slit_hpc.fit.parallel_map import ParallelMap, serial_map
from slit_hpc.fit.rounds import Round
from slit_hpc.fit.systematics import with_systematics
from slit_hpc.fit.valley_floor import find_bend, follow_valley
from slit_hpc.fit.weight_corrections import curvatures
from slit_hpc.inversion.exposure import Exposures
from slit_hpc.inversion.solver import Linearised
from slit_hpc.likelihood.adjustment import Adjustment
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

log = logging.getLogger(__name__)

ExposuresAt = Callable[[Array], Exposures]  # less the fixed light that suits a lens

_ROUNDS = 5  # at most, before the grids are averaged
_NO_MEAN = 4.0  # σ of scatter between grids, beyond which their mean is of no use
# In ln L:
_SHARP = 20.0  # the rise of a bend whose floor lies 1.5σ off its tangent, at 1σ along it
_NEAR = 30.0  # the gain within which the determinant is worth its cost
_SETTLED = 0.5  # the gain that a refit may still make once the weights are renewed


@dataclass(frozen=True, eq=False)
class Refit:
    """The best lens, with all that its likelihood needs."""

    model: ForwardModel
    theta: Array
    hessian: Array  # of minus the log-posterior, along the valley
    gauss_newton: Array  # its own, which no bend of the valley steepens
    valley: Valley  # of θ less `theta`
    linearised: Linearised
    adjustment: Adjustment | None
    scatter: float = 0.0  # of the best fit between grids, in σ


def refit(
    job: Job,
    exposures_at: ExposuresAt,
    theta: Array,
    r_pix: float,
    parallel_map: ParallelMap = serial_map,
) -> Refit:
    """Renew the layout and the weights until the lens stays put, and measure its likelihood."""
    now, best = _settled(job, exposures_at, theta, r_pix)
    mean = dithered_fit(now, best.theta, r_pix) if now.objective.solver.size else None
    last, theta = (mean.last, mean.theta) if mean else (now, best.theta)
    relearn = Relearning(last.objective.model, theta, r_pix)
    now = Round(relearn.model, relearn.first, theta, last)
    if mean and mean.scatter < _NO_MEAN:
        now.level(now.start, mean.gradient)
    elif _descend(now, np.ones(theta.size, bool)) > theta.size and not mean:
        log.warning("the best fit had not settled after %d reweightings", _ROUNDS + 1)
    valley = Valley.straight(theta.size)
    if bend := find_bend(now.objective, now.start, now.expansion):
        if bend.rise > _SHARP:  # a tilt across it would act along it too
            _descend(now, np.arange(theta.size) != bend.leader)
        valley = follow_valley(now.objective, now.start, now.expansion, bend.leader)
    return _measured(now, valley, relearn, mean.scatter if mean else 0.0, parallel_map)


def _descend(now: Round, movable: Array) -> float:
    """Move those parameters to this one grid's best fit. The rest keep their gradient."""
    kept = now.expansion.gradient
    now.add_determinant()
    best, gain = now.descend(movable)
    now.level(best, np.where(movable, now.objective.gradient(best), kept))
    return gain


def _settled(
    job: Job, exposures_at: ExposuresAt, theta: Array, r_pix: float
) -> tuple[Round, Point]:
    now, gain, allowing = None, np.inf, exposures_at(theta)
    for done in range(_ROUNDS):
        model, fit = adapt(job, allowing, theta, r_pix)
        now = Round(model, fit, theta, now)
        if gain < _NEAR:
            now.add_determinant()
        best, gain = now.descend()
        theta = best.theta
        if done == _ROUNDS - 1 or (now.objective.tilt and gain < _SETTLED):
            break
        allowing = with_systematics(exposures_at(theta), model, theta, fit.solver, best.x)
    assert now
    return now, best


def _measured(
    now: Round, valley: Valley, relearn: Relearning, scatter: float, parallel_map: ParallelMap
) -> Refit:
    objective, expansion, best, theta = now.objective, now.expansion, now.start, now.start.theta
    model, space, axes = objective.model, objective.space, error_axes(expansion.hessian)
    frozen, relaxed = curvatures(objective, best, expansion, valley, relearn, parallel_map)
    whitener = np.linalg.inv(axes)
    hessian = whitener @ relaxed @ whitener.T + np.diag(space.prior_sd**-2)
    linearised = Linearised(objective.solver, best.x, expansion.response)
    about_best = valley.moved(theta)
    if not objective.solver.size:
        return Refit(model, theta, hessian, expansion.hessian, about_best, linearised, None)
    assert objective.tilt
    tilt, cost = objective.tilt.slope, np.array(best.cost + space.log_prior(theta))
    slope = expansion.gradient - tilt + space.log_prior_gradient(theta)
    slope, tilt = valley.pulled_back(np.array([slope, tilt]), theta) @ axes.T
    adjustment = Adjustment(whitener, cost, slope, tilt, frozen, relaxed, about_best)
    return Refit(
        model, theta, hessian, expansion.hessian, about_best, linearised, adjustment, scatter
    )
