"""Learning the penalties for one lens: a first guess, then solving and reweighting in turn."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slit_hpc.inversion.blocks import Block, LensedSource
from slit_hpc.inversion.host_prior import HostPrior
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.positivity import clipped_chi2
from slit_hpc.inversion.priors import Guidance
from slit_hpc.inversion.system import LinearSystem, Unknowns
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.solver import SOLVER
from slit_hpc.operators.starlet import smooth

_CURVATURE_DRAWS = 3  # the images of noise from which the curvature of χ² is estimated
_OF_BASE = ".base"  # follows a block's name in the key of its smooth base's curvature


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """The penalties that suit one lens, and the solution under them.

    Attributes:
        solver: The least-squares solver that holds the penalties.
        x: The solution, as one flat vector.
        cost: ½ χ² plus the penalties, at that solution.
        curvature: The curvature of ½ χ² in each block's prior basis, by block.
        misfit: The `Guidance.misfit` for a further loop, or None if it is not tracked.
    """

    solver: LeastSquares
    x: Array
    cost: float
    curvature: Mapping[str, Array]
    misfit: float | None

    @property
    def unknowns(self) -> dict[str, Array]:
        """The solution's unknowns, as an array for each block by name."""
        return self.solver.split(self.x)

    @cached_property
    def score(self) -> float:
        """Roughly minus the log-evidence, which unlike `cost` can compare different weights."""
        return self.cost + _complexity(self.solver, self.curvature)


def reweighted_fit(
    system: LinearSystem,
    guess: Unknowns,
    loops: int,
    tolerance: float | None = None,
    *,
    galaxies: Mapping[str, Array] | None = None,
    searching: bool = False,
    curvature: Mapping[str, Array] | None = None,
    misfit: float | None = None,
    likenesses: Unknowns | None = None,
) -> WeightedFit:
    """Learn the penalties from the latest solution and solve again, `loops` times.

    Under a lens that is far off, the source fits the arcs with ripples of either sign, and
    reweighting amplifies them without end. `misfit` guards against that.

    Args:
        system: The linear problem at one lens.
        guess: The first solution, by block. A block that it leaves out starts from zero.
        loops: The number of solves.
        tolerance: The last solve's tolerance, in ln L.
        galaxies: A smooth model of the lens light, by exposure.
        searching: Whether to use the stiffer prior that tells rival lenses apart.
        curvature: An earlier result's, which saves time if its blocks had the same meshes.
        misfit: A first `Guidance.misfit`. If it is given, what a non-negative source leaves of the
            data counts as noise.
        likenesses: The source as another band shows it, by block.
    """
    blocks, loose = system.blocks, SOLVER.reweighting_tolerance * system.fitted_pixels
    curvature = curvature or _curvatures(system)
    guidance = {
        name: _guidance(system, block, galaxies or {})._replace(
            searching=searching,
            likeness=(likenesses or {}).get(name),
            base_curvature=curvature.get(name + _OF_BASE),
        )
        for name, block in blocks.items()
    }
    unknowns = {
        name: np.ascontiguousarray(guess.get(name, np.zeros(block.shape)), system.dtype)
        for name, block in blocks.items()
    }
    for loop in range(loops):
        penalties = {
            name: block.prior.learn(
                unknowns[name], curvature[name], guidance[name]._replace(misfit=misfit or 1)
            )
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
    return WeightedFit(solver, x, cost, curvature, misfit)


def _guidance(system: LinearSystem, block: Block, galaxies: Mapping[str, Array]) -> Guidance:
    """The typical noise and the smooth galaxy that guide one block's prior.

    Exposures that share a source have the noise of their weighted sum, on the first one's pixels.
    """
    showing = [exposure for exposure in system.exposures if block.shows_in(exposure)]
    noises = [float(np.median(exposure.noise[::3, ::3])) for exposure in showing]
    if isinstance(block, LensedSource) and len(showing) > 1:
        depths = (
            block.gains[exposure.name] / (noise * exposure.grid.pixel_scale)
            for exposure, noise in zip(showing, noises, strict=True)
        )
        noises = [1 / (math.hypot(*depths) * showing[0].grid.pixel_scale)]
    return Guidance(noises[0], galaxies.get(showing[0].name))


def back_projected(system: LinearSystem, images: Sequence[Array], r_pix: float) -> Array:
    """A first guess at the source: the weighted mean of the pixels whose rays land at each place.

    `images` has one image for each exposure.
    """
    (source,) = system.sources
    flux, coverage = np.zeros((2, *source.shape), system.dtype)
    for exposure, image in zip(system.exposures, images, strict=True):
        lensing, gain = source.lensing[exposure.name], source.gains[exposure.name]
        weight = gain * exposure.whitening.inverse_noise**2
        lensing.add_adjoint(exposure.optics.shared(image * weight), flux)
        lensing.add_adjoint(exposure.optics.shared(gain * weight), coverage)
    for level in range(int(np.log2(r_pix) + 0.5) + 1):
        flux, coverage = smooth(flux, level), smooth(coverage, level)
    return flux / (coverage + 0.01 * coverage.mean() + np.finfo(flux.dtype).tiny)


def complexity(solver: LeastSquares, system: LinearSystem) -> float:
    """Roughly ½ ln det(AᵀA + Q) - ½ ln det Q, from the local curvature of each scale."""
    return _complexity(solver, _curvatures(system))


def _complexity(solver: LeastSquares, curvatures: Mapping[str, Array]) -> float:
    return sum(penalty.complexity(curvatures[name]) for name, penalty in solver.penalties.items())


def _curvatures(system: LinearSystem) -> dict[str, Array]:
    """The curvature of ½ χ² for each block, estimated from noise with a fixed seed.

    It sets the preconditioner and the `complexity`, and no solve's minimum depends on it.
    """
    signs = (
        np.random.default_rng(0).integers(0, 2, (_CURVATURE_DRAWS, system.data.size), np.int8) * 2
        - 1
    )
    curvatures = {}
    for name, block in system.blocks.items():
        curvatures[name] = block.prior.curvature([system.adjoint(noise, name) for noise in signs])
        if isinstance(block.prior, HostPrior):
            white = np.array([system.forward({name: x}) for x in block.prior.base.images()], float)
            curvatures[name + _OF_BASE] = white @ white.T
    return curvatures
