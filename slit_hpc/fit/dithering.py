"""The lens that is the best fit under its own weights, on average over the grid's position.

Where one grid's pixels happen to fall, and how far its weights have settled, moves the best fit by
up to half its error. The grid depends on the way that a fit took, so the result would too. Each
round therefore draws a new grid, and the lens moves part of the way to that grid's best fit. The
part shrinks each time that the steps turn back (Kesten 1958).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.fit.adaptation import MANY_PIXELS, adapt
from slit_hpc.fit.newton import bounded_step
from slit_hpc.fit.rounds import Round
from slit_hpc.inversion.exposure import fitted_pixels
from slit_hpc.model.arrays import Array

_FEWEST, _MOST = 3, 16  # grids. A large image gets the fewest
# In σ:
_PRECISION = 0.08  # that their scatter may leave in any parameter
_LONGEST = 2.0  # of a step
_AT_BOUND = 0.3  # within which a bound holds the mean


class Dithered(NamedTuple):
    """What the grids agree on."""

    theta: Array
    gradient: Array  # the mean one there, which is 0 but for a parameter at its bound
    scatter: float  # of one grid's best fit, in σ of the worst parameter
    last: Round


def dithered_fit(last: Round, theta: Array, r_pix: float) -> Dithered | None:
    """From `theta`, the best fit of the round `last`. None if no grid can be solved."""
    model, space, hessian = last.objective.model, last.objective.space, last.expansion.hessian
    sd = np.sqrt(np.diag(np.linalg.inv(hessian)))
    steps: list[Array] = []
    turns, gradient, scatter = 0, np.zeros(theta.size), 0.0
    for dither in range(
        1, 1 + (_FEWEST if fitted_pixels(model.exposures) > MANY_PIXELS else _MOST)
    ):
        with suppress(SolveError):
            adapted = adapt(model.job, model.exposures, theta, r_pix, dither=dither)
            now = Round(*adapted, theta, last, rough=True)
            now.add_determinant(seed=dither)
            step, pressing = _newton(now)
            step /= sd
            turns += bool(steps and step @ steps[-1] <= 0)
            share, last = 1 / (1 + turns), now
            theta = theta + sd * step * min(share, _LONGEST / max(np.abs(step).max(), _LONGEST))
            theta = np.clip(theta, space.lower, space.upper)
            gradient += share * (pressing - gradient)
            steps.append(step)
            scatter = float(np.sqrt(np.mean(np.square(steps[len(steps) // 3 :]), axis=0).max()))
            if len(steps) >= _FEWEST and scatter * np.sqrt(share / 2) < _PRECISION:
                break
    gradient *= np.minimum(theta - space.lower, space.upper - theta) < _AT_BOUND * sd
    return Dithered(theta, gradient, scatter, last) if steps else None


def _newton(now: Round) -> tuple[Array, Array]:
    """The step, and the gradient that the bounds leave."""
    space, theta = now.objective.space, now.start.theta
    gradient, hessian = now.expansion.gradient, now.expansion.hessian
    room = space.lower - theta, space.upper - theta
    step = bounded_step(gradient, hessian, *room, np.ones(theta.size, bool))
    return step, gradient + hessian @ step
