"""From a lens in the right basin to the one that is the best fit under its own weights.

There are four stages. Rounds renew the fixed light, the layout and the weights, and refit the lens
under them. The best fit is then averaged over source grids. A curved valley of the posterior is
followed, if there is one. Last, the curvatures that correct the likelihood are measured.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slit_hpc.fit.adaptation import Relearning, adapt
from slit_hpc.fit.dithering import dithered_fit
from slit_hpc.fit.objective import Point, error_axes
from slit_hpc.fit.parallel_map import ParallelMap, serial_map
from slit_hpc.fit.progress import say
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
from slit_hpc.model.settings.fit import FIT

log = logging.getLogger(__name__)

# Given θ, returns the exposures less the galaxies and the quasar that suit that lens.
ExposuresAt = Callable[[Array], Exposures]

# In ln L: the determinant's slope is worth measuring once a round gains less than this.
_DETERMINANT_GAIN = 30.0


@dataclass(frozen=True, eq=False)
class Refit:
    """The best lens, with all that its likelihood needs."""

    model: ForwardModel
    theta: Array
    hessian: Array  # of minus the log-posterior, in the valley's straight coordinates
    gauss_newton: Array  # the Gauss-Newton Hessian, which no bend of the valley steepens
    valley: Valley  # in the coordinates θ - `theta`
    linearised: Linearised  # the weights, the solved pixels and their response to θ
    adjustment: Adjustment | None  # None for a model with no pixels to solve
    scatter: float = 0.0  # of the best fit between source grids, in σ


def refit(
    job: Job,
    exposures_at: ExposuresAt,
    theta: Array,
    r_pix: float,
    parallel_map: ParallelMap = serial_map,
) -> Refit:
    """The best fit from the start `theta`, with the corrections of its likelihood.

    The layout and the weights are renewed until the lens stays put. Each round and each later stage
    reports one line of progress.
    """
    current, best = _settled(job, exposures_at, theta, r_pix)
    mean = None
    if current.objective.solver.size:
        say(log, "averaging the best fit over shifted source grids")
        mean = dithered_fit(current, best.theta, r_pix)
    say(log, "measuring the shape of the posterior around the best fit")
    last, theta = (mean.last, mean.theta) if mean else (current, best.theta)
    relearn = Relearning(last.objective.model, theta, r_pix)
    current = Round(relearn.model, relearn.first, theta, last)
    if mean and mean.scatter < FIT.most_grid_scatter:
        current.restart_at(current.start, mean.gradient)
    elif _descend(current, np.ones(theta.size, bool)) > theta.size and not mean:
        log.warning("the best fit had not settled after %d reweightings", FIT.most_rounds + 1)
    valley = Valley.straight(theta.size)
    if bend := find_bend(current.objective, current.start, current.expansion):
        if bend.rise > FIT.sharp_valley_rise:  # a tilt across the valley would act along it too
            _descend(current, np.arange(theta.size) != bend.leader)
        valley = follow_valley(current.objective, current.start, current.expansion, bend.leader)
    return _measured(current, valley, relearn, mean.scatter if mean else 0.0, parallel_map)


def _descend(current: Round, movable: Array) -> float:
    """Move the `movable` parameters to this one grid's best fit, and return the gain in ln L.

    The round is changed in place. The other parameters keep the gradient that they had.
    """
    kept = current.expansion.gradient
    current.add_determinant()
    best, gain = current.descend(movable)
    current.restart_at(best, np.where(movable, current.objective.gradient(best), kept))
    return gain


def _settled(
    job: Job, exposures_at: ExposuresAt, theta: Array, r_pix: float
) -> tuple[Round, Point]:
    """Renew the weights and refit until little is gained. Return the last round and best fit."""
    current, gain, exposures = None, np.inf, exposures_at(theta)
    for done in range(FIT.most_rounds):
        model, fit = adapt(job, exposures, theta, r_pix)
        current = Round(model, fit, theta, current)
        if gain < _DETERMINANT_GAIN:
            current.add_determinant()
        best, gain = current.descend()
        theta = best.theta
        say(log, "round %d of the refit gained %.1f in ln L", done + 1, gain)
        if done == FIT.most_rounds - 1 or (current.objective.tilt and gain < FIT.settled_gain):
            break
        exposures = with_systematics(exposures_at(theta), model, theta, fit.solver, best.x)
    assert current
    return current, best


def _measured(
    current: Round, valley: Valley, relearn: Relearning, scatter: float, parallel_map: ParallelMap
) -> Refit:
    """The `Refit` at a round's starting point, with its curvatures and its adjustment measured."""
    objective, expansion, best, theta = (
        current.objective,
        current.expansion,
        current.start,
        current.start.theta,
    )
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
