"""Finding the weights for one lens: a first guess, then solving and reweighting in turn."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slit_hpc.inversion.least_squares import LENS_LIGHT, SOURCE, ReweightedSolver
from slit_hpc.inversion.starlet_prior import (
    LENS_LIGHT_RULE,
    SOURCE_RULE,
    Rule,
    Weights,
    complexity,
    data_curvature,
    reweight,
)
from slit_hpc.inversion.system import Problem
from slit_hpc.model.arrays import Array
from slit_hpc.operators.starlet import smooth

_PROBES = 3
_DEPARTURE = 0.5  # of a galaxy's starlet coefficients from those of its smooth model
_LOOSE = 1e-4  # nats per fitted pixel: enough for a solve that only feeds the next reweighting


@dataclass(frozen=True, eq=False)
class Adapted:
    """A solver whose weights suit one lens, and its solution there."""

    solver: ReweightedSolver
    x: Array
    cost: float
    curvature: Mapping[str, Array]

    @property
    def planes(self) -> dict[str, Array]:
        """The solution's images."""
        return self.solver.planes(self.x)

    @cached_property
    def score(self) -> float:
        """Roughly minus the log-evidence, which unlike `cost` compares different weights."""
        weights = self.solver.weights.items()
        return self.cost + sum(complexity(w.precision, self.curvature[k]) for k, w in weights)


def adapt(
    problem: Problem,
    guess: Mapping[str, Array],
    loops: int,
    tolerance: float | None = None,
    *,
    scales: Mapping[str, int],
    galaxy: Array | None = None,
    source_rule: Rule = SOURCE_RULE,
    curvature: Mapping[str, Array] | None = None,
) -> Adapted:
    """Reweight and solve `loops` times, from `guess`, for the planes that `scales` names.

    `galaxy` is a smooth model of the lens light, from which a pixelated one may depart.
    An earlier result's `curvature` saves time, if its planes had the same meshes.
    """
    exposure = problem.exposure
    loose = _LOOSE * exposure.mask.sum()
    noise = float(np.median(exposure.noise[::3, ::3]))
    curvature = curvature or _curvatures(problem, scales)
    planes = {name: np.ascontiguousarray(guess[name], exposure.dtype) for name in scales}
    rule = {SOURCE: source_rule, LENS_LIGHT: LENS_LIGHT_RULE}
    seed = {}
    if galaxy is not None and LENS_LIGHT in scales:
        seed[LENS_LIGHT] = (_DEPARTURE * galaxy).astype(exposure.dtype)
    for loop in range(loops):
        weights = {
            name: Weights.build(
                reweight(planes[name], n, noise, rule[name], seed.get(name)), curvature[name]
            )
            for name, n in scales.items()
        }
        solver = ReweightedSolver(weights, exposure.dtype)
        x = solver.pack(planes)
        cost, _ = solver.minimise(
            problem, x, tolerance if tolerance and loop == loops - 1 else loose
        )
        planes = solver.planes(x)
    return Adapted(solver, x, cost, curvature)


def back_projected(problem: Problem, image: Array, r_pix: float) -> Array:
    """A first source: at each place, the weighted mean of the `image` pixels that see it."""
    weight = problem.exposure.whitening.inverse_noise**2
    flux, coverage = problem.lensing.adjoint(image * weight), problem.lensing.adjoint(weight)
    for level in range(int(np.log2(r_pix) + 0.5) + 1):
        flux, coverage = smooth(flux, level), smooth(coverage, level)
    return flux / (coverage + 0.01 * coverage.mean() + np.finfo(flux.dtype).tiny)


def _curvatures(problem: Problem, scales: Mapping[str, int]) -> dict[str, Array]:
    """From noise with a fixed seed. It only steers the preconditioner, never the minimum."""
    exposure, rng = problem.exposure, np.random.default_rng(0)
    signs = rng.integers(0, 2, (_PROBES, *exposure.shape), np.int8) * 2 - 1
    noises = {LENS_LIGHT: [problem.whiten_adjoint(s) for s in signs]}
    if SOURCE in scales:
        noises[SOURCE] = [problem.back_project(n) for n in noises[LENS_LIGHT]]
    return {name: data_curvature(noises[name], n) for name, n in scales.items()}
