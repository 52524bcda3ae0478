"""The minimum of ½ ‖d - A x‖² + ½ xᵀ Q x for frozen penalties Q (Galan et al. 2021, Eqs. 4 and 5).

x is one flat vector that runs through the blocks in turn. With no block, the cost is ½ χ² of the
analytic components alone. The module `system` defines the data d and the operator A.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from slit_hpc.errors import Stalled
from slit_hpc.inversion.conjugate_gradients import conjugate_gradients, dot
from slit_hpc.inversion.priors import Penalty
from slit_hpc.inversion.system import LinearSystem, Solution, Unknowns
from slit_hpc.model.arrays import Array

TRUSTED_GAIN = 1000.0  # in ln L; a longer descent gathers rounding errors, so its end is checked
_MOST_DESCENTS = 8  # restarts of conjugate gradients, each of which gains several digits


class LeastSquares:
    """Solves for the blocks that `penalties` names. Costs and tolerances are in ln L."""

    def __init__(self, penalties: Mapping[str, Penalty], dtype: DTypeLike = np.float32) -> None:
        self.penalties, self.dtype = penalties, np.dtype(dtype)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, penalty in penalties.items():
            self.slices[name] = slice(self.size, self.size + math.prod(penalty.shape))
            self.size = self.slices[name].stop

    def split(self, x: Array) -> dict[str, Array]:
        """Each block's part of x, as a view."""
        return {k: x[self.slices[k]].reshape(p.shape) for k, p in self.penalties.items()}

    def pack(self, unknowns: Unknowns) -> Array:
        """Join the blocks' unknowns into one flat vector x."""
        x = np.empty(self.size, self.dtype)
        for name, view in self.split(x).items():
            view[...] = unknowns[name]
        return x

    def solve(
        self, system: LinearSystem, start: Array | None = None, tolerance: float = 0.01
    ) -> Solution:
        """Find the minimum to within `tolerance`, from the vector `start` or else from zero."""
        x = np.zeros(self.size, self.dtype) if start is None else np.array(start, self.dtype)
        cost, iterations = self.minimise(system, x, tolerance)
        return Solution(self.split(x), cost, iterations)

    def minimise(self, system: LinearSystem, x: Array, tolerance: float) -> tuple[float, int]:
        """Move x to the minimum in place. Returns the cost and the number of iterations."""
        iterations = 0
        for _ in range(_MOST_DESCENTS):
            cost, downhill = self.evaluate(system, x)
            gain, steps = self.add_step(system, x, downhill, tolerance)
            iterations += steps
            if gain < TRUSTED_GAIN:
                return cost - gain, iterations
        raise Stalled(f"the source solver's rounding errors outlasted {_MOST_DESCENTS} restarts")

    def add_step(
        self, system: LinearSystem, x: Array, downhill: Array, tolerance: float
    ) -> tuple[float, int]:
        """Add (AᵀA + Q)⁻¹ `downhill` to x. Returns the fall in cost and the iterations."""
        hessian = partial(self.hessian, system)
        return conjugate_gradients(hessian, self.precondition, x, downhill, tolerance)

    def evaluate(
        self, system: LinearSystem, x: Array, residual: Array | None = None
    ) -> tuple[float, Array]:
        """The cost at x, and minus its gradient. `residual` is d - A x, if that is known."""
        residual = self.residual(system, x) if residual is None else residual
        penalty = self.penalty(x)
        cost = (dot(residual, residual) + dot(x, penalty)) / 2
        return cost, self.back_project(system, residual, np.negative(penalty, out=penalty))

    def hessian(self, system: LinearSystem, x: Array) -> Array:
        """The cost's Hessian applied to a vector, (AᵀA + Q) x."""
        return self.back_project(system, system.forward(self.split(x)), self.penalty(x))

    def residual(self, system: LinearSystem, x: Array) -> Array:
        """The whitened residual d - A x."""
        return system.data - system.forward(self.split(x))

    def back_project(self, system: LinearSystem, white: Array, total: Array | None = None) -> Array:
        """Return Aᵀ r for a whitened vector r. If `total` is given, add to it in place."""
        total = np.zeros(self.size, self.dtype) if total is None else total
        system.add_adjoint(white, self.split(total))
        return total

    def penalty(self, x: Array) -> Array:
        """The penalties' matrix applied to a vector, Q x."""
        out = np.empty_like(x)
        targets = self.split(out)
        for name, part in self.split(x).items():
            self.penalties[name].apply(part, targets[name])
        return out

    def precondition(self, x: Array) -> Array:
        """An approximation to (AᵀA + Q)⁻¹ x, which speeds up conjugate gradients."""
        out = np.empty_like(x)
        targets = self.split(out)
        for name, part in self.split(x).items():
            self.penalties[name].precondition(part, targets[name])
        return out
