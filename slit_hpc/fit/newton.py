"""Descent of the objective within the priors' bounds: Gauss-Newton, then BFGS updates.

See Nocedal & Wright (2006), Numerical Optimization, Sects. 6.1 and 18.3.
"""

import math
from contextlib import suppress

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.fit.objective import Expansion, Objective, Point
from slit_hpc.model.arrays import Array

_STEP_FRACTIONS = (1.0, 0.35, 0.1, 0.02)  # of a Newton step, which are tried in turn
_LEAST_CURVATURE = 0.2  # the least share of the predicted curvature along a step that BFGS accepts


def minimise(
    objective: Objective,
    point: Point,
    expansion: Expansion,
    *,
    enough: float,
    steps: int = 12,
    movable: Array | None = None,
    reach: float = math.inf,
) -> Point:
    """The best point that at most `steps` steps reach from `point`, which has that `expansion`.

    Only the `movable` parameters change. The descent ends when under `enough` in ln L is left to
    gain. No step is longer than `reach` times a parameter's prior width.
    """
    space, gradient, hessian = objective.space, expansion.gradient, expansion.hessian
    free = np.ones(gradient.size, bool) if movable is None else movable
    for _ in range(steps):
        room = space.lower - point.theta, space.upper - point.theta
        step, damping = bounded_step(gradient, hessian, *room, free), np.diag(space.prior_sd**-2)
        while np.any(np.abs(step) > reach * space.prior_sd):
            step, damping = bounded_step(gradient, hessian + damping, *room, free), 2 * damping
        if -gradient @ step / 2 < enough:
            break
        better = _line_search(objective, point, step, expansion.response)
        if better is None:
            break
        moved, previous = better.theta - point.theta, gradient
        point, gradient = better, objective.gradient(better)
        hessian = _bfgs(hessian, moved, gradient - previous)
    return point


def _line_search(objective: Objective, point: Point, step: Array, response: Array) -> Point | None:
    """The first point along ever shorter parts of `step` that lowers the cost, if any does."""
    for fraction in _STEP_FRACTIONS:
        with suppress(SolveError):  # as at a lens that a plugin cannot compute
            trial = objective.near(point, point.theta + fraction * step, response)
            if trial.cost < point.cost:
                return trial
    return None


def bounded_step(gradient: Array, hessian: Array, low: Array, high: Array, free: Array) -> Array:
    """Newton's step in the `free` parameters, with each component between `low` and `high`.

    It goes as far as the first bound, holds that parameter there, and goes on with the rest.
    """
    step = np.zeros_like(gradient)
    free = free & ~((low >= 0) & (gradient > 0)) & ~((high <= 0) & (gradient < 0))
    while free.any():
        change = np.zeros_like(step)
        change[free] = np.linalg.solve(
            hessian[np.ix_(free, free)], -(gradient + hessian @ step)[free]
        )
        room = np.where(change > 0, high, low) - step
        reach = np.divide(room, change, out=np.full_like(step, np.inf), where=change != 0)
        first = int(np.argmin(reach))
        step += min(reach[first], 1.0) * change
        if reach[first] >= 1:
            break
        free[first] = False
    return step


def _bfgs(hessian: Array, step: Array, change: Array) -> Array:
    """The Hessian after a BFGS update, given a step and the gradient's `change` over it.

    The update is damped after Powell (1978), so that the Hessian stays positive definite.
    """
    expected = hessian @ step
    predicted, measured = step @ expected, step @ change
    if measured < _LEAST_CURVATURE * predicted:
        share = (1 - _LEAST_CURVATURE) * predicted / (predicted - measured)
        change = share * change + (1 - share) * expected
    return (
        hessian
        + np.outer(change, change) / (step @ change)
        - np.outer(expected, expected) / predicted
    )
