"""The lens that is the best fit under its own weights, on average over the grid's position.

Where one grid's pixels happen to fall, and how far its weights have settled, moves the best fit by
up to half its error. The grid depends on the way that a fit took, so the result would too. Each of
Newton's steps therefore draws a new grid, and the steps shrink each time that they turn back
(Kesten 1958). Steps, gradients and the posterior's Hessian are in straight coordinates.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inference.fitting.adaptation import MANY_PIXELS, adapt
from slit_hpc.inference.fitting.fairness import determinant_tilt
from slit_hpc.inference.fitting.newton import bounded_step
from slit_hpc.inference.fitting.objective import Objective
from slit_hpc.inference.likelihood.valley import Valley
from slit_hpc.model.arrays import Array

_FEWEST, _MOST = 4, 20  # grids. A large image gets the fewest
_CAUTION = 1.3  # by which the first steps are divided
# In σ:
_PRECISION = 0.08  # that their scatter may leave in any parameter
_LONGEST = 2.0  # of a step


class Dithered(NamedTuple):
    """What the grids agree on."""

    theta: Array
    gradient: Array  # the mean one there, which is 0 but for a bound
    scatter: float  # of one grid's best fit, in σ of the worst parameter


def dithered_fit(
    objective: Objective, theta: Array, frozen: Array, hessian: Array, valley: Valley, r_pix: float
) -> Dithered | None:
    """None if no grid can be solved.

    `frozen` is the Hessian under frozen weights, and `hessian` that of the posterior.
    """
    space, model = objective.space, objective.model
    sd, free = np.sqrt(np.diag(np.linalg.inv(hessian))), np.ones(theta.size, bool)
    steps: list[Array] = []
    turns, left, scatter = 0, np.zeros(theta.size), 0.0
    for dither in range(_FEWEST if model.exposure.mask.sum() > MANY_PIXELS else _MOST):
        with suppress(SolveError):
            gradient = _gradient(objective, theta, frozen, r_pix, dither + 1)
            gradient = valley.pulled_back(gradient, theta)
            step = bounded_step(gradient, hessian, space.lower - theta, space.upper - theta, free)
            turns += bool(steps and step @ hessian @ steps[-1] <= 0)
            share = 1 / (_CAUTION + turns)
            left += (gradient + hessian @ step - left) * (share if steps else 1)
            steps.append(step)
            step = step * share / max(share * np.sqrt(step @ hessian @ step) / _LONGEST, 1)
            theta = valley.bent(valley.straightened(theta) + step)
            theta = np.clip(theta, space.lower, space.upper)
            scatter = np.sqrt(np.mean(np.square(steps[len(steps) // 3 :] / sd), axis=0).max())
            if len(steps) >= _FEWEST and scatter * np.sqrt(share / 2) < _PRECISION:
                break
    return Dithered(theta, left, float(scatter)) if steps else None


def _gradient(like: Objective, theta: Array, frozen: Array, r_pix: float, dither: int) -> Array:
    """With the determinant's, under a layout and weights of its own."""
    model, fit = adapt(like.model.job, like.model.exposure, theta, r_pix, dither=dither)
    objective = Objective(model, fit.solver, like.tolerance)
    objective.tilt = determinant_tilt(objective, theta, frozen, seed=dither)
    return objective.gradients(theta, [fit.x])[0]
