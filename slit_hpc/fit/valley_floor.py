"""Finding the posterior's curved valley, if it has one, and following its floor."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.fit.newton import minimise
from slit_hpc.fit.objective import Expansion, Objective, Point
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.fit import FIT

_PROBE_DISTANCE = 2.0  # σ along a tangent, where a Gaussian's cost has risen by 2
_KNOTS = np.array([0.8, 1.6, 2.6, 4.0, 6.0])  # σ along the valley, on each side, where it is fitted
_CLOSEST_KNOTS = 0.3  # σ: the least distance between two knots
_HIGHEST_FLOOR = 15.0  # in ln L above the best fit: the floor is followed no further
_DESCENT_TOLERANCE = 0.03  # in ln L, that the descent at a knot may leave ungained
_MOST_STEPS = 5  # of the descent at a knot


class Bend(NamedTuple):
    """The index of the parameter that leads along a valley, and the ln L lost on a tangent."""

    leader: int
    rise: float


def find_bend(objective: Objective, best: Point, expansion: Expansion) -> Bend | None:
    """The posterior's bend, or None if it is nearly Gaussian along every mass parameter.

    A power law's slope leads along the valley, or else the mass parameter along whose tangent the
    cost rises most.
    """
    space, tangents = objective.space, _tangents(expansion)
    leaders = np.flatnonzero(space.select(["mass"]) & (space.periods == 0)).tolist()
    excess = {i: _excess(objective, best, expansion, tangents[i]) for i in leaders}
    if (rise := max(excess.values(), default=0)) < FIT.valley_rise:
        return None
    slopes = np.flatnonzero(space.select(["mass"], ["gamma"])).tolist()
    return Bend(max(slopes or leaders, key=excess.__getitem__), rise)


def follow_valley(objective: Objective, best: Point, expansion: Expansion, leader: int) -> Valley:
    """The valley through `best`, from fits at fixed values of the parameter `leader`.

    The objective's tilt must be linear, or it would pull the floor towards the tangent.
    """
    tangent = _tangents(expansion)[leader]
    below, above = (list(_floor(objective, best, expansion, s * tangent, leader)) for s in (-1, 1))
    floor = np.array([*reversed(below), best.theta, *above])
    if len(floor) < 3:
        return Valley.straight(best.theta.size)
    shifts = floor - best.theta
    sags = shifts - np.outer(shifts[:, leader], tangent / tangent[leader])
    return Valley(np.array(leader), floor[:, leader], sags)


def _tangents(expansion: Expansion) -> Array:
    """A row for each parameter: a step of 1σ in it, with the others at their best values."""
    covariance = np.linalg.inv(expansion.hessian)
    return covariance / np.sqrt(np.diag(covariance))[:, None]


def _excess(objective: Objective, best: Point, expansion: Expansion, tangent: Array) -> float:
    """How far the cost lies above a Gaussian's at 2σ along a tangent, in ln L.

    It is the mean of the ends that the bounds allow. If they allow neither, it is scaled from 1σ.
    """
    space, rises = objective.space, []
    for length in _PROBE_DISTANCE, _PROBE_DISTANCE / 2:  # the excess grows as length⁴
        for step in length * tangent, -length * tangent:
            if space.log_prior(best.theta + step) > -np.inf:
                with suppress(SolveError):
                    end = objective.near(best, best.theta + step, expansion.response)
                    rises.append(end.cost - best.cost)
        if rises:
            return (float(np.mean(rises)) - length**2 / 2) * (_PROBE_DISTANCE / length) ** 4
    return FIT.valley_rise


def _floor(
    objective: Objective, best: Point, expansion: Expansion, tangent: Array, leader: int
) -> Iterator[Array]:
    """Yield the best lens at each knot on one side, until a bound, a failure or a high cost."""
    space, point, direction = objective.space, best, tangent
    others = np.arange(tangent.size) != leader
    with suppress(SolveError):
        for knot in _KNOTS:
            goal = np.clip(best.theta + knot * tangent, space.lower, space.upper)[leader]
            if (length := (goal - point.theta[leader]) / tangent[leader]) < _CLOSEST_KNOTS:
                return
            start = objective.near(point, point.theta + length * direction, expansion.response)
            here = replace(expansion, gradient=objective.gradient(start))
            lowest = minimise(
                objective, start, here, enough=_DESCENT_TOLERANCE, steps=_MOST_STEPS, movable=others
            )
            yield lowest.theta
            if lowest.cost > best.cost + _HIGHEST_FLOOR:
                return
            point, direction = lowest, (lowest.theta - point.theta) / length
