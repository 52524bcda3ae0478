"""Levenberg-Marquardt steps on normal equations, for quick fits of a few shapes to many pixels.

scipy's `least_squares` factorises the whole Jacobian at each step, which costs several times more
than such a model does. Here the caller gives JᵀJ, with its linear amplitudes already eliminated.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.fit.newton import bounded_step
from slit_hpc.model.arrays import Array

_FIRST_DAMPING = 0.01  # as a share of each parameter's own curvature
_EASING, _STIFFENING = 4.0, 10.0  # of the damping, after a step that gains and one that does not


class Trial(Protocol):
    """A model at one set of parameters, with the linear amplitudes that fit best there."""

    @property
    def chi2(self) -> float: ...

    def normal_equations(self) -> tuple[Array, Array]:
        """The gradient of ½ χ² in the parameters, and its Gauss-Newton Hessian."""


T = TypeVar("T", bound=Trial)


def descend(
    trial_at: Callable[[Array], T],
    start: Array,
    bounds: Array,
    longest: Array,
    steps: int,
    enough: float = 1.0,
) -> tuple[Array, T]:
    """The best parameters that at most `steps` steps reach from `start`, and the trial there.

    `bounds` has a row of lower bounds and one of upper bounds, and `longest` holds each parameter's
    longest step. The descent ends when under `enough` in χ² is left to gain.
    """
    best = np.clip(start, *bounds)
    trial, damping, equations = trial_at(best), _FIRST_DAMPING, None
    for _ in range(steps):
        gradient, hessian = equations = equations or trial.normal_equations()
        damped = hessian + np.diag(damping * np.abs(np.diag(hessian)) + longest**-2.0)
        low, high = np.clip(bounds - best, -longest, longest)
        step = bounded_step(gradient, damped, low, high, np.ones(best.size, bool))
        if not -gradient @ step > enough:
            break
        try:
            moved = trial_at(best + step)
        except SolveError:  # as beyond the range of a plugin, so that a shorter step is tried
            moved = trial
        if moved.chi2 < trial.chi2:
            best, trial, damping, equations = best + step, moved, damping / _EASING, None
        else:
            damping *= _STIFFENING
            longest = np.clip(np.abs(step) / 2, longest / 4, longest)
    return best, trial


def without_amplitudes(gram: Array, pull: Array, linear: int) -> tuple[Array, Array]:
    """The gradient and the Hessian of ½ χ², once the first `linear` unknowns are eliminated.

    `gram` holds the products of the model's derivatives with each other. `pull` holds the products
    of the residual with the derivatives that are left.
    """
    first, mixed = gram[:linear, :linear], gram[:linear, linear:]
    first = first + np.diag(1e-5 * np.diag(first) + np.finfo(float).tiny)
    return -pull, gram[linear:, linear:] - mixed.T @ np.linalg.solve(first, mixed)
