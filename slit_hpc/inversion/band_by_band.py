"""The least-squares minimum of several sources, found one source at a time.

Only the few amplitudes c of the shared patterns V tie the bands together. With c held, each band is
solved alone, in the processor's cache and in no more iterations than it needs. What c has still to
gain is ½ gᵀ C⁻¹ g, where g is the slope and C the curvature along c once the blocks have followed:

    g = Σ (Vᵀ r - Zᵀ downhill) - c,    C = I + Σ (Vᵀ V - Zᵀ M Z),    Z = M⁻¹ Aᵀ V

Z and C are those of a reference lens. If that gain exceeds the tolerance, a joint solve follows.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from slit_hpc.inversion.conjugate_gradients import dot
from slit_hpc.inversion.least_squares import TRUSTED_GAIN, LeastSquares
from slit_hpc.inversion.system import LinearSystem
from slit_hpc.model.arrays import Array

# The most that c may have to gain, in tolerances, for the reference's curvature to be trusted.
_MOST_LEFT = 1.0
_PRECISION = 1e-3  # the tolerance of the solve for Z, as a share of each pattern's ½ χ²


class _Band(NamedTuple):
    """One source, with the exposures that show it and their other blocks."""

    rows: list[int]
    solver: LeastSquares
    span: slice  # the band's part of the joint vector x


class BandByBand:
    """The band-by-band solver, for systems with the blocks of `reference` and a nearby lens."""

    def __init__(self, solver: LeastSquares, reference: LinearSystem) -> None:
        self._solver, self._reference, self._bands = solver, reference, []
        for source in reference.sources:
            shown = {i: e for i, e in enumerate(reference.exposures) if source.shows_in(e)}
            names = [k for k, b in reference.blocks.items() if any(map(b.shows_in, shown.values()))]
            band_solver = LeastSquares(
                {name: solver.penalties[name] for name in names}, solver.dtype
            )
            start = solver.slices[names[0]].start  # a band's blocks lie side by side
            self._bands.append(
                _Band(list(shown), band_solver, slice(start, start + band_solver.size))
            )

    def cost(self, system: LinearSystem, start: Array, tolerance: float) -> float:
        """The least cost of the system, to within `tolerance` in ln L, from the guess `start`."""
        x = np.array(start, self._solver.dtype)
        parts, (followers, covariance) = self._apart(system), self._response
        bands = [(b.solver, part, x[b.span]) for b, part in zip(self._bands, parts, strict=True)]
        misses = [solver.residual(part, unknowns) for solver, part, unknowns in bands]
        held = _amplitudes(parts, misses)
        cost, slope = float(held @ held) / 2, -held.astype(float)
        for (solver, part, unknowns), miss, follower in zip(bands, misses, followers, strict=True):
            shared = held @ part.patterns
            before, downhill = solver.evaluate(part, unknowns, miss - shared)
            gain, _ = solver.add_step(part, unknowns, downhill, tolerance / len(bands))
            cost += before - gain if gain < TRUSTED_GAIN else np.inf
            if held.size:
                slope += (
                    part.patterns @ (solver.residual(part, unknowns) - shared) - follower @ downhill
                )
        step = covariance @ slope
        if (left := float(step @ slope) / 2) <= _MOST_LEFT * tolerance and np.isfinite(cost):
            return cost - left
        return self._solver.minimise(system, x, tolerance)[0]

    def _apart(self, system: LinearSystem) -> list[LinearSystem]:
        """Split a system into one for each band, with the shared patterns held at their mean."""
        return [
            LinearSystem(
                [system.rows[i] for i in band.rows],
                [system.blocks[name] for name in band.solver.penalties],
                None if k else system.constraint,
                coupled=False,
            )
            for k, band in enumerate(self._bands)
        ]

    @cached_property
    def _response(self) -> tuple[list[Array], Array]:
        """The matrix Zᵀ of each band, and C⁻¹, at the reference lens."""
        followers, curvature = [], np.eye(len(self._reference.patterns))
        for (_, solver, _), part in zip(self._bands, self._apart(self._reference), strict=True):
            follower = np.zeros((len(part.patterns), solver.size), solver.dtype)
            rest, penalty = np.array(part.patterns, float), np.zeros(follower.shape)
            for i, (pattern, z) in enumerate(zip(part.patterns, follower, strict=True)):
                pull = solver.back_project(part, pattern)
                solver.add_step(part, z, pull, _PRECISION * dot(pattern, pattern) / 2)
                rest[i] -= part.forward(solver.split(z))
                penalty[i] = solver.penalty(z)
            curvature += rest @ rest.T + penalty @ follower.T
            followers.append(follower)
        return followers, np.linalg.inv(curvature)


def _amplitudes(parts: list[LinearSystem], misses: list[Array]) -> Array:
    """The shared patterns' best amplitudes c, while the blocks stay as they are."""
    gram = np.sum([part.patterns @ part.patterns.T for part in parts], axis=0, dtype=float)
    pull = sum(part.patterns @ miss for part, miss in zip(parts, misses, strict=True))
    return np.linalg.solve(np.eye(len(gram)) + gram, pull).astype(parts[0].dtype)
