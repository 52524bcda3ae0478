"""The default solver, whose cost E is the minimum of ½ χ² plus the pilot fit's frozen penalties.

With the weights frozen, each solve is linear and takes a few iterations, and the likelihood is a
smooth function of the lens alone.
"""

from collections.abc import Mapping

import numpy as np

from slit_hpc.inversion.band_by_band import BandByBand
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.positivity import non_negative
from slit_hpc.inversion.solver import Likelihood, Pilot, Solver
from slit_hpc.inversion.system import LinearSystem, Solution
from slit_hpc.model.arrays import Array, within
from slit_hpc.model.job_tables import SourceSettings

# The keys of [source] that every solver with a pixelated source takes.
GRID_KEYS = ("interpolation", "n_scales", "offset_x", "offset_y")


class Reweighted(Solver):
    """The solver that freezes each block's penalty, its solution, and that solution's dx/dθ."""

    name = "reweighted"
    keys: tuple[str, ...] = ("tolerance", *GRID_KEYS)
    joint = True

    def freeze(self, pilot: Pilot, settings: SourceSettings) -> dict[str, Array]:
        assert pilot.fit is not None
        solver, x, response = pilot.fit
        arrays = {"theta": pilot.theta}
        for name, penalty in solver.penalties.items():
            part = solver.slices[name]
            frozen = {**penalty.arrays(), "start": x[part], "response": response[:, part]}
            arrays |= {f"{name}.{key}": array for key, array in frozen.items()}
        return arrays

    def likelihood(
        self, arrays: Mapping[str, Array], settings: SourceSettings, system: LinearSystem
    ) -> Likelihood:
        tolerance = settings.tolerance * max(len(system.sources), 1)  # each is allowed as much
        return _Minimum(self.penalties(arrays, system), arrays, tolerance, system)

    def penalties(self, arrays: Mapping[str, Array], system: LinearSystem) -> LeastSquares:
        blocks, dtype = system.blocks.items(), system.dtype
        penalties = {k: b.prior.restore(within(arrays, k), dtype) for k, b in blocks}
        if any(penalties[k].shape != block.shape for k, block in blocks):
            raise ValueError("a penalty has another shape than its block")
        return LeastSquares(penalties, dtype)


class Analytic(Reweighted):
    """The default solver with no source pixels: the source is the `[[source_light]]` alone."""

    name = "analytic"
    keys = ()
    pixelated_source = False


class _Minimum(Likelihood):
    """The least-squares minimum. Each solve starts from the pilot's solution, extrapolated to θ."""

    def __init__(
        self,
        solver: LeastSquares,
        arrays: Mapping[str, Array],
        tolerance: float,
        system: LinearSystem,
    ) -> None:
        self._solver, self._theta, self._tolerance = solver, arrays["theta"], tolerance
        self._by_band = BandByBand(solver, system) if system.sources[1:] else None
        self._x, self._response = (
            _side_by_side([arrays[f"{name}.{key}"] for name in solver.penalties], empty)
            for key, empty in (("start", (0,)), ("response", (self._theta.size, 0)))
        )

        if self._x.shape != (solver.size,):
            raise ValueError("the pilot's solution has another size than its blocks")

    def solve(self, system: LinearSystem, theta: Array) -> Solution:
        return self._solver.solve(system, self._start(theta), self._tolerance)

    def scaled_cost(self, system: LinearSystem, theta: Array, scale: float) -> float:
        if self._by_band:
            return scale * self._by_band.cost(system, self._start(theta), self._tolerance / scale)
        return scale * self._solver.solve(system, self._start(theta), self._tolerance / scale).cost

    def _start(self, theta: Array) -> Array:
        return self._x + (theta - self._theta).astype(self._x.dtype) @ self._response

    def picture(self, system: LinearSystem, theta: Array) -> Solution:
        return non_negative(self._solver, system, self.solve(system, theta))


def _side_by_side(parts: list[Array], empty: tuple[int, ...]) -> Array:
    if len(parts) == 1:  # which spares a copy
        return np.ascontiguousarray(parts[0])
    return np.concatenate([np.empty(empty, np.float32), *parts], axis=-1)
