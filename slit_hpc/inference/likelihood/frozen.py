"""The two likelihoods, behind one interface. Each is a pure function of θ and frozen arrays."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from slit_hpc.inversion.least_squares import ReweightedSolver
from slit_hpc.inversion.positivity import non_negative
from slit_hpc.inversion.starlet_prior import Weights
from slit_hpc.inversion.system import Problem, Solution
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import SourceSettings


class Likelihood(Protocol):
    """Solves the linear problem of the lens θ."""

    def solve(self, problem: Problem, theta: Array) -> Solution:
        """The solution whose cost is minus the log-likelihood."""

    def picture(self, problem: Problem, theta: Array) -> Solution:
        """The solution to show, whose source is non-negative."""


def thaw(arrays: Mapping[str, Array], settings: SourceSettings, dtype: np.dtype) -> Likelihood:
    """The likelihood of the job's solver."""
    if settings.solver == "threshold":
        return ThresholdLikelihood(arrays, settings)
    return ReweightedLikelihood(arrays, settings, dtype)


class ReweightedLikelihood:
    """The minimised objective. A solve starts from the pilot's pixels, extrapolated to θ."""

    def __init__(
        self, arrays: Mapping[str, Array], settings: SourceSettings, dtype: np.dtype
    ) -> None:
        planes = [k.removesuffix(".precision") for k in arrays if k.endswith(".precision")]
        self._solver = ReweightedSolver(
            {k: Weights(arrays[f"{k}.precision"], arrays[f"{k}.preconditioner"]) for k in planes},
            dtype,
        )
        self._theta, self._x, self._response = (arrays[k] for k in ("theta", "x", "response"))
        self._tolerance = settings.tolerance

    @staticmethod
    def arrays(
        solver: ReweightedSolver, theta: Array, x: Array, response: Array
    ) -> dict[str, Array]:
        """The frozen form of a solver, its solution at `theta`, and dx/dθ there."""
        arrays = {"theta": theta, "x": x, "response": response}
        for name, weights in solver.weights.items():
            arrays[f"{name}.precision"] = weights.precision
            arrays[f"{name}.preconditioner"] = weights.preconditioner
        return arrays

    def solve(self, problem: Problem, theta: Array) -> Solution:
        """The minimum, to the job's tolerance."""
        start = self._x + (theta - self._theta).astype(self._x.dtype) @ self._response
        return self._solver.solve(problem, start, self._tolerance)

    def picture(self, problem: Problem, theta: Array) -> Solution:
        """The minimum under positivity."""
        return non_negative(self._solver, problem, self.solve(problem, theta))


class ThresholdLikelihood:
    """The paper's: χ² after a fixed number of thresholding steps."""

    def __init__(self, arrays: Mapping[str, Array], settings: SourceSettings) -> None:
        from slit_hpc.inversion.threshold.iteration import ThresholdSolver

        self._solver = ThresholdSolver(arrays, settings)

    def solve(self, problem: Problem, theta: Array) -> Solution:
        """The last iterate."""
        return self._solver.solve(problem)

    picture = solve
