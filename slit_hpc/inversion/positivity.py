"""A source with no negative pixel, for pictures.

The likelihood leaves the source's sign free, as the constraint would make each solve non-linear. A
picture meets the constraint of Galan et al. (2021), Eq. 7: the source is solved again with a
quadratic penalty on its negative pixels, and what stays negative is set to zero.
"""

from functools import partial

import numpy as np

from slit_hpc.errors import Stalled
from slit_hpc.inversion.conjugate_gradients import conjugate_gradients
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.starlet_prior import StarletPenalty
from slit_hpc.inversion.system import LinearSystem, Solution
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.solver import SOLVER
from slit_hpc.operators.starlet import local_mean


def non_negative(solver: LeastSquares, system: LinearSystem, solution: Solution) -> Solution:
    """A copy of a solution in which no source pixel is below zero.

    If setting the negative pixels to zero would spoil the fit, the other pixels adjust first.
    """
    if not system.sources:
        return solution
    x = solver.pack(solution.unknowns)
    allowed = SOLVER.clipping_tolerance * system.fitted_pixels
    for _ in range(SOLVER.positivity_rounds):
        if clipping_damage(solver, system, x) < SOLVER.clipping_tolerance:
            break
        before = x.copy()
        try:
            _penalise_negatives(solver, system, x, allowed / 10)
        except Stalled:  # the picture's own χ² shows how far it got
            x = min(before, x, key=partial(clipped_chi2, solver, system))
            break
    return solution._replace(unknowns=solver.split(_clip(solver, system, x)))


def clipped_chi2(solver: LeastSquares, system: LinearSystem, x: Array) -> float:
    """The χ² per fitted pixel, once the sources' negative pixels are set to zero."""
    return _chi2(solver, system, _clip(solver, system, x))


def clipping_damage(solver: LeastSquares, system: LinearSystem, x: Array) -> float:
    """The rise in χ² per fitted pixel when the sources' negative pixels are set to zero."""
    return clipped_chi2(solver, system, x) - _chi2(solver, system, x)


def _chi2(solver: LeastSquares, system: LinearSystem, x: Array) -> float:
    return float(np.square(solver.residual(system, x)).sum()) / system.fitted_pixels


def _clip(solver: LeastSquares, system: LinearSystem, x: Array) -> Array:
    unknowns = solver.split(x)
    return solver.pack(unknowns | {s.name: np.maximum(unknowns[s.name], 0) for s in system.sources})


def _penalise_negatives(
    solver: LeastSquares, system: LinearSystem, x: Array, tolerance: float
) -> None:
    """Solve again in place, with a further ½ k s² for each pixel that is negative now."""
    diagonal, penalties = np.zeros_like(x), dict(solver.penalties)
    for name in (source.name for source in system.sources):
        penalty = penalties[name]
        assert isinstance(penalty, StarletPenalty)
        is_negative = solver.split(x)[name] < 0
        stiffness = is_negative * (SOLVER.positivity_stiffness / penalty.preconditioner[-1])
        solver.split(diagonal)[name][...] = stiffness
        added = local_mean(np.repeat(stiffness[None], len(penalty.precision), 0))
        preconditioner = 1 / (1 / penalty.preconditioner + added)
        penalties[name] = penalty.preconditioned(preconditioner)
    conjugate_gradients(
        lambda v: solver.hessian(system, v) + diagonal * v,
        LeastSquares(penalties, solver.dtype).precondition,
        x,
        solver.evaluate(system, x)[1] - diagonal * x,
        tolerance,
    )
