"""Learning the penalties for one lens: a first guess, then solving and reweighting in turn."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.positivity import clipped_chi2
from slit_hpc.inversion.priors import Guidance
from slit_hpc.inversion.system import LinearSystem, Unknowns
from slit_hpc.model.arrays import Array
from slit_hpc.operators.starlet import smooth

_PROBES = 3
_LOOSE = 1e-4  # in ln L per fitted pixel: enough for a solve that only feeds the next reweighting


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """Penalties that suit one lens, and the solution under them."""

    solver: LeastSquares
    x: Array
    cost: float
    curvature: Mapping[str, Array]  # of the data term, by block
    misfit: float | None  # as in `Guidance`, for the next loop

    @property
    def unknowns(self) -> dict[str, Array]:
        """The solution, by block."""
        return self.solver.split(self.x)

    @cached_property
    def score(self) -> float:
        """Roughly minus the log-evidence, which unlike `cost` compares different weights."""
        penalties = self.solver.penalties.items()
        return self.cost + sum(p.complexity(self.curvature[name]) for name, p in penalties)


def reweighted_fit(
    system: LinearSystem,
    guess: Unknowns,
    loops: int,
    tolerance: float | None = None,
    *,
    galaxy: Array | None = None,
    searching: bool = False,
    curvature: Mapping[str, Array] | None = None,
    misfit: float | None = None,
) -> WeightedFit:
    """Reweight and solve `loops` times. Blocks that `guess` leaves out start from zero.

    `tolerance` is that of the last solve; `galaxy` and `searching` are as in `Guidance`. An earlier
    result's `curvature` saves time, if its blocks had the same meshes. With a `misfit` to start
    from, what a non-negative source leaves of the data counts as noise.
    """
    blocks, loose = system.blocks, _LOOSE * system.fitted_pixels
    guidance = Guidance(
        float(np.median(system.exposure.noise[::3, ::3])), galaxy, searching, misfit or 1
    )
    curvature = curvature or _curvatures(system)
    unknowns = {
        name: np.ascontiguousarray(guess.get(name, np.zeros(block.shape)), system.dtype)
        for name, block in blocks.items()
    }
    for loop in range(loops):
        penalties = {
            name: block.prior.learn(unknowns[name], curvature[name], guidance)
            for name, block in blocks.items()
        }
        solver = LeastSquares(penalties, system.dtype)
        x = solver.pack(unknowns)
        cost, _ = solver.minimise(
            system, x, tolerance if tolerance and loop == loops - 1 else loose
        )
        unknowns = solver.split(x)
        if misfit is not None:  # half-way in the logarithm, or it would overshoot
            misfit = max(math.sqrt(misfit * clipped_chi2(solver, system, x)), 1.0)
            guidance = guidance._replace(misfit=misfit)
    return WeightedFit(solver, x, cost, curvature, misfit)


def back_projected(system: LinearSystem, image: Array, r_pix: float) -> Array:
    """A first source: at each place, the weighted mean of the `image` pixels that see it."""
    weight = system.exposure.whitening.inverse_noise**2
    flux, coverage = system.gathered(image * weight), system.gathered(weight)
    for level in range(int(np.log2(r_pix) + 0.5) + 1):
        flux, coverage = smooth(flux, level), smooth(coverage, level)
    return flux / (coverage + 0.01 * coverage.mean() + np.finfo(flux.dtype).tiny)


def _curvatures(system: LinearSystem) -> dict[str, Array]:
    """From noise with a fixed seed. It only steers the preconditioner, never the minimum."""
    signs = np.random.default_rng(0).integers(0, 2, (_PROBES, system.data.size), np.int8) * 2 - 1
    return {
        name: block.prior.curvature([system.adjoint(noise, name) for noise in signs])
        for name, block in system.blocks.items()
    }
