"""Averaging the best fit over the position of the source grid.

Where one grid's pixels happen to fall, and how far its weights have settled, moves the best fit by
up to half its error. The grid depends on the path that a fit took, so the result would too. Each
round therefore takes a shifted grid with weights of its own, and the lens moves part of the way to
that grid's best fit. The part shrinks each time that the steps turn back (Kesten 1958).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.fit.adaptation import MANY_PIXELS, adapt
from slit_hpc.fit.newton import bounded_step
from slit_hpc.fit.rounds import Round
from slit_hpc.inversion.exposure import Exposures, fitted_pixels
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.fit import FIT

_LONGEST_STEP = 2.0  # σ, in any parameter
_AT_BOUND = 0.3  # σ: a mean that lies this close to a bound counts as held by it


class Dithered(NamedTuple):
    """The best fit, averaged over source grids."""

    theta: Array
    # The mean gradient of the cost there, which is 0 but for a parameter at its bound.
    gradient: Array
    scatter: float  # the rms of one grid's best fit about the mean, in σ of the worst parameter
    last: Round  # the round of the last grid that was solved


def dithered_fit(last: Round, theta: Array, r_pix: float) -> Dithered | None:
    """The mean of the best fit over shifted source grids, or None if no grid can be solved.

    It starts from `theta`, which is the best fit of the round `last`.
    """
    model, space, hessian = last.objective.model, last.objective.space, last.expansion.hessian
    sd = np.sqrt(np.diag(np.linalg.inv(hessian)))
    steps: list[Array] = []
    turns, gradient, scatter = 0, np.zeros(theta.size), 0.0
    for dither in range(1, 1 + _most_grids(model.exposures)):
        with suppress(SolveError):
            adapted = adapt(model.job, model.exposures, theta, r_pix, dither=dither)
            current = Round(*adapted, theta, last, rough=True)
            current.add_determinant(seed=dither)
            step, pressing = _newton_step(current)
            step /= sd
            turns += bool(steps and step @ steps[-1] <= 0)
            share, last = 1 / (1 + turns), current
            theta = theta + sd * step * min(
                share, _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
            )
            theta = np.clip(theta, space.lower, space.upper)
            gradient += share * (pressing - gradient)
            steps.append(step)
            scatter = float(np.sqrt(np.mean(np.square(steps[len(steps) // 3 :]), axis=0).max()))
            if len(steps) >= FIT.fewest_grids and scatter * np.sqrt(share / 2) < FIT.grid_precision:
                break
    gradient *= np.minimum(theta - space.lower, space.upper - theta) < _AT_BOUND * sd
    return Dithered(theta, gradient, scatter, last) if steps else None


def _most_grids(exposures: Exposures) -> int:
    """How many grids the mean may take, which is fewer where a solve is slow."""
    pixels = fitted_pixels(exposures)
    if any(exposure.point_light for exposure in exposures):
        return int(np.clip(FIT.quasar_grid_pixels // pixels, FIT.fewest_grids, FIT.most_grids))
    return FIT.fewest_grids if pixels > MANY_PIXELS else FIT.most_grids


def _newton_step(current: Round) -> tuple[Array, Array]:
    """Newton's step to a round's best fit within the bounds, and the gradient left there."""
    space, theta = current.objective.space, current.start.theta
    gradient, hessian = current.expansion.gradient, current.expansion.hessian
    room = space.lower - theta, space.upper - theta
    step = bounded_step(gradient, hessian, *room, np.ones(theta.size, bool))
    return step, gradient + hessian @ step
