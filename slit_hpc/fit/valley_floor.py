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

_PROBE = 2.0  # σ along a tangent, where a Gaussian's cost has risen by 2
_CURVED = 1.5  # in ln L: a rise beyond that which is put down to a bend
_KNOTS = np.array([0.8, 1.6, 2.6, 4.0, 6.0])  # σ
_CLOSEST = 0.3  # σ between two knots
_HIGHEST = 15.0  # in ln L above the best fit: the floor is followed no further
_ENOUGH, _STEPS = 0.03, 5  # in ln L that a knot's descent may leave, and its steps at most


class Bend(NamedTuple):
    """The parameter that leads along a valley, and the ln L that a tangent loses to the bend."""

    leader: int
    rise: float


def find_bend(objective: Objective, best: Point, expansion: Expansion) -> Bend | None:
    """A power law's slope leads, or else the mass parameter whose tangent climbs most."""
    space, tangents = objective.space, _tangents(expansion)
    leaders = np.flatnonzero(space.select(["mass"]) & (space.periods == 0)).tolist()
    excess = {i: _excess(objective, best, expansion, tangents[i]) for i in leaders}
    if (rise := max(excess.values(), default=0)) < _CURVED:
        return None
    slopes = np.flatnonzero(space.select(["mass"], ["gamma"])).tolist()
    return Bend(max(slopes or leaders, key=excess.__getitem__), rise)


def follow_valley(objective: Objective, best: Point, expansion: Expansion, leader: int) -> Valley:
    """The objective's tilt must be flat, or it would pull the floor towards the tangent."""
    tangent = _tangents(expansion)[leader]
    below, above = (list(_floor(objective, best, expansion, s * tangent, leader)) for s in (-1, 1))
    floor = np.array([*reversed(below), best.theta, *above])
    if len(floor) < 3:
        return Valley.straight(best.theta.size)
    shifts = floor - best.theta
    sags = shifts - np.outer(shifts[:, leader], tangent / tangent[leader])
    return Valley(np.array(leader), floor[:, leader], sags)


def _tangents(expansion: Expansion) -> Array:
    """A row for each parameter: 1σ in it, as the rest follow."""
    covariance = np.linalg.inv(expansion.hessian)
    return covariance / np.sqrt(np.diag(covariance))[:, None]


def _excess(objective: Objective, best: Point, expansion: Expansion, tangent: Array) -> float:
    """The mean rise over a Gaussian's, at those ends of a chord that the bounds allow."""
    space, rises = objective.space, []
    for length in _PROBE, _PROBE / 2:  # the wall rises as its fourth power
        for step in length * tangent, -length * tangent:
            if space.log_prior(best.theta + step) > -np.inf:
                with suppress(SolveError):
                    end = objective.near(best, best.theta + step, expansion.response)
                    rises.append(end.cost - best.cost)
        if rises:
            return (float(np.mean(rises)) - length**2 / 2) * (_PROBE / length) ** 4
    return _CURVED


def _floor(
    objective: Objective, best: Point, expansion: Expansion, tangent: Array, leader: int
) -> Iterator[Array]:
    """The best lens at each knot on one side, until a bound, a failure or a high cost."""
    space, point, direction = objective.space, best, tangent
    others = np.arange(tangent.size) != leader
    with suppress(SolveError):
        for knot in _KNOTS:
            goal = np.clip(best.theta + knot * tangent, space.lower, space.upper)[leader]
            if (length := (goal - point.theta[leader]) / tangent[leader]) < _CLOSEST:
                return
            start = objective.near(point, point.theta + length * direction, expansion.response)
            here = replace(expansion, gradient=objective.gradient(start))
            found = minimise(objective, start, here, enough=_ENOUGH, steps=_STEPS, movable=others)
            yield found.theta
            if found.cost > best.cost + _HIGHEST:
                return
            point, direction = found, (found.theta - point.theta) / length
