"""The default solver: the minimum of ½ χ² + ½ Σ q (Φ s)² for frozen weights q.

The unknowns are one flat vector x: the source's pixels, then the lens light's, where either is
pixelated. With neither, the cost is ½ χ² of the analytic components alone.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from slit_hpc.inversion.conjugate_gradients import descend, dot
from slit_hpc.inversion.starlet_prior import Weights
from slit_hpc.inversion.system import Problem, Solution
from slit_hpc.model.arrays import Array
from slit_hpc.operators.pyramid import Pyramid

SOURCE, LENS_LIGHT = "source", "lens_light"
_TRUSTED_GAIN = 1000.0  # nats; a longer descent gathers rounding errors, so its end is re-evaluated


class ReweightedSolver:
    """Solves for the planes that `weights` names."""

    def __init__(self, weights: Mapping[str, Weights], dtype: DTypeLike = np.float32) -> None:
        self.dtype = np.dtype(dtype)
        self.weights = {
            name: Weights(np.asarray(w.precision, dtype), np.asarray(w.preconditioner, dtype))
            for name, w in sorted(weights.items(), key=lambda item: item[0] != SOURCE)
        }
        self._pyramids: dict[str, Pyramid] = {}
        self._slices: dict[str, slice] = {}
        self._precision: dict[str, list[Array]] = {}
        self._preconditioner: dict[str, list[Array]] = {}
        self.size = 0
        for name, w in self.weights.items():
            n_scales, rows, columns = w.precision.shape
            pyramid = self._pyramids[name] = Pyramid((rows, columns), n_scales, dtype)
            self._precision[name] = pyramid.sample(w.precision)
            self._preconditioner[name] = pyramid.sample(w.preconditioner)
            self._slices[name] = slice(self.size, self.size + rows * columns)
            self.size += rows * columns

    def planes(self, x: Array) -> dict[str, Array]:
        """The images within x, as views."""
        return {k: x[self._slices[k]].reshape(p.shape) for k, p in self._pyramids.items()}

    def pack(self, planes: Mapping[str, Array | None]) -> Array:
        """x from its images."""
        x = np.empty(self.size, self.dtype)
        for name, view in self.planes(x).items():
            view[...] = planes[name]
        return x

    def solve(
        self, problem: Problem, start: Array | None = None, tolerance: float = 0.01
    ) -> Solution:
        """The minimum, to within `tolerance` nats."""
        x = np.zeros(self.size, self.dtype) if start is None else np.array(start, self.dtype)
        cost, iterations = self.minimise(problem, x, tolerance)
        planes = self.planes(x)
        return Solution(
            planes.get(SOURCE, np.empty((0, 0))), planes.get(LENS_LIGHT), cost, iterations
        )

    def minimise(self, problem: Problem, x: Array, tolerance: float) -> tuple[float, int]:
        """Move x to the minimum in place. Returns the cost and the number of iterations."""
        iterations = 0
        while True:
            cost, downhill = self.evaluate(problem, x)
            gain, steps = self.descend(problem, x, downhill, tolerance)
            iterations += steps
            if gain < _TRUSTED_GAIN:
                return cost - gain, iterations

    def descend(
        self, problem: Problem, x: Array, downhill: Array, tolerance: float
    ) -> tuple[float, int]:
        """Conjugate gradients from x, where the cost's gradient is -`downhill`."""
        return descend(partial(self.hessian, problem), self.precondition, x, downhill, tolerance)

    def evaluate(self, problem: Problem, x: Array) -> tuple[float, Array]:
        """The cost at x, and minus its gradient."""
        residual, penalty = self.residual(problem, x), self.penalty(x)
        cost = (dot(residual.ravel(), residual.ravel()) + dot(x, penalty)) / 2
        return cost, self.back_project(problem, residual, np.negative(penalty, out=penalty))

    def hessian(self, problem: Problem, x: Array) -> Array:
        """The cost's Hessian, applied to x."""
        return self.back_project(problem, problem.whiten(self.image(problem, x)), self.penalty(x))

    def image(self, problem: Problem, x: Array) -> Array:
        """H F s + g."""
        planes = self.planes(x)
        if SOURCE not in planes:
            return planes.get(LENS_LIGHT, np.zeros(problem.exposure.shape, self.dtype))
        image = problem.predict(planes[SOURCE])
        return image + planes[LENS_LIGHT] if LENS_LIGHT in planes else image

    def residual(self, problem: Problem, x: Array) -> Array:
        """P W (y - H F s - g)."""
        return problem.white_data - problem.whiten(self.image(problem, x))

    def back_project(self, problem: Problem, white: Array, total: Array | None = None) -> Array:
        """The adjoint of x -> P W (H F s + g), added to `total` in place."""
        total = np.zeros(self.size, self.dtype) if total is None else total
        image, planes = problem.whiten_adjoint(white), self.planes(total)
        if SOURCE in planes:
            problem.lensing.add_adjoint(problem.exposure.psf.adjoint(image), planes[SOURCE])
        if LENS_LIGHT in planes:
            planes[LENS_LIGHT] += image
        return total

    def penalty(self, x: Array) -> Array:
        """Φᵀ q Φ x."""
        return self._weighted(x, self._precision)

    def precondition(self, x: Array) -> Array:
        """Φᵀ p Φ x."""
        return self._weighted(x, self._preconditioner)

    def _weighted(self, x: Array, weights: Mapping[str, list[Array]]) -> Array:
        out = np.empty_like(x)
        targets = self.planes(out)
        for name, plane in self.planes(x).items():
            self._pyramids[name].weighted(plane, weights[name], targets[name])
        return out
