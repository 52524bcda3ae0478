"""A non-negative source, for pictures. The likelihood leaves the source's sign free."""

from dataclasses import replace

import numpy as np

from slit_hpc.inversion.conjugate_gradients import descend
from slit_hpc.inversion.least_squares import LENS_LIGHT, SOURCE, ReweightedSolver
from slit_hpc.inversion.starlet_prior import Weights, local_mean
from slit_hpc.inversion.system import Problem, Solution
from slit_hpc.model.arrays import Array

_ROUNDS = 6
_HARMLESS = 0.002  # χ² per fitted pixel that clipping may add


def non_negative(solver: ReweightedSolver, problem: Problem, solution: Solution) -> Solution:
    """No source pixel below zero. Where clipping would spoil the fit, the others adjust."""
    if SOURCE not in solver.weights:
        return solution
    x = solver.pack({SOURCE: solution.source, LENS_LIGHT: solution.lens_light})
    allowed = _HARMLESS * problem.exposure.mask.sum()
    for _ in range(_ROUNDS):
        before, after = (
            np.square(solver.residual(problem, v)).sum() for v in (x, _clip(solver, x))
        )
        if after - before < allowed:
            break
        _push_up(solver, problem, x, allowed / 10)
    planes = solver.planes(_clip(solver, x))
    return replace(solution, source=planes[SOURCE], lens_light=planes.get(LENS_LIGHT))


def _clip(solver: ReweightedSolver, x: Array) -> Array:
    planes = solver.planes(x)
    return solver.pack({**planes, SOURCE: np.maximum(planes[SOURCE], 0)})


def _push_up(solver: ReweightedSolver, problem: Problem, x: Array, tolerance: float) -> None:
    """Solve again in place, with a spring that pulls each negative pixel towards zero."""
    weights = solver.weights[SOURCE]
    stiffness = (solver.planes(x)[SOURCE] < 0) * (10 / weights.preconditioner[-1])
    springs = solver.pack({**solver.planes(np.zeros_like(x)), SOURCE: stiffness})
    added = local_mean(np.repeat(stiffness[None], len(weights.precision), 0))
    stiffer = Weights(weights.precision, 1 / (1 / weights.preconditioner + added))
    descend(
        lambda v: solver.hessian(problem, v) + springs * v,
        ReweightedSolver({**solver.weights, SOURCE: stiffer}, solver.dtype).precondition,
        x,
        solver.evaluate(problem, x)[1] - springs * x,
        tolerance,
    )
