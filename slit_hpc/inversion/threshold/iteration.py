"""Iterative thresholding of starlet coefficients, for Galan et al. (2021), Eq. 8.

Each loop takes a fixed number of FISTA steps (Beck & Teboulle 2009). In the first, the thresholds
fall exponentially to their final multiple of the noise. Before each later one, they are lowered
where the solution is significant. A pixelated lens light takes a step before each of the source's,
under the same falling threshold: morphological component analysis (Starck, Elad & Donoho 2005).
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from slit_hpc.errors import Stalled
from slit_hpc.inversion.conjugate_gradients import dot
from slit_hpc.inversion.solver import Likelihood
from slit_hpc.inversion.system import LinearSystem, Solution
from slit_hpc.inversion.threshold.formulations import Analysis, empty_iterate
from slit_hpc.inversion.threshold.proximal import significance
from slit_hpc.kernels.lanes import aligned, zeros
from slit_hpc.model.arrays import Array
from slit_hpc.model.job_tables import SourceSettings
from slit_hpc.model.settings.solver import SOLVER
from slit_hpc.operators.starlet import smooth


class Thresholding(Likelihood):
    """The likelihood whose cost is ½ χ² of the last iterate.

    `state` holds the arrays that `preparation.prepare` made.
    """

    def __init__(
        self, state: Mapping[str, Array], settings: SourceSettings, system: LinearSystem
    ) -> None:
        self._settings, self._state = settings, state
        self._limits = {k: aligned(state[f"{k}.limits"], system.dtype) for k in system.blocks}
        self._source, *lights = system.blocks
        shapes = [(self._limits[k].shape[1:], block.shape) for k, block in system.blocks.items()]
        shapes.append((state[f"{self._source}.weight"].shape, system.exposure.shape))
        if any(a != b for a, b in shapes) or not state["first_factor"] >= 1:
            raise ValueError("the thresholds do not suit their blocks")
        self._guesses = {name: state[f"{name}.guess"] for name in lights}

    def solve(self, system: LinearSystem, theta: Array) -> Solution:
        settings, state, first = self._settings, self._state, self._limits
        iterates = {
            k: empty_iterate(k, system, settings, state, float(state[f"{k}.step"]), len(first[k]))
            for k in first
        }
        worst = 2 * _chi2(system.data, math.inf) + system.data.size
        data = system.data - system.forward(self._guesses) if self._guesses else system.data
        for loop in range(settings.reweightings + 1):
            limits = first
            if loop and settings.norm == "l1":  # a hard threshold has no bias to lift
                limits = {k: reweighted(iterates[k], first[k]) for k in iterates}
            start = 1.0 if loop else float(state["first_factor"])
            for factor, momentum in schedule(start, settings.iterations):
                residual = self._step(system, data, iterates, limits, factor, momentum)
                _chi2(residual, worst)  # positivity can hide a divergence from the last iterate
        unknowns = {name: iterate.image() for name, iterate in iterates.items()}
        unknowns |= {name: unknowns[name] + guess for name, guess in self._guesses.items()}
        chi2 = _chi2(system.data - system.forward(unknowns), worst)
        return Solution(unknowns, chi2 / 2, settings.iterations * (settings.reweightings + 1))

    def _step(
        self,
        system: LinearSystem,
        data: Array,
        iterates: Mapping[str, Analysis],
        limits: Mapping[str, Array],
        factor: float,
        momentum: float,
    ) -> Array:
        """Take one step of each block, and return the residual that the source's started from."""
        source = iterates[self._source]
        residual = data - system.forward({self._source: source.ahead()})
        for name in self._guesses:
            light = iterates[name]
            downhill = system.adjoint(residual - system.forward({name: light.image()}), name)
            light.step(downhill, limits[name], factor, 0.0)
            residual -= system.forward({name: light.image()})
        source.step(system.adjoint(residual, self._source), limits[self._source], factor, momentum)
        return residual


def schedule(start: float, iterations: int) -> Iterator[tuple[float, float]]:
    """Yield the factor on the thresholds, and FISTA's momentum, for each step of a loop."""
    falling, t = int(iterations * (1 - SOLVER.threshold_final_share)), 1.0
    for i in range(iterations):
        following = (1 + math.sqrt(1 + 4 * t * t)) / 2
        momentum = (t - 1) / following if i < iterations - 1 else 0.0  # a loop ends at rest
        yield start ** (1 - i / falling) if i < falling else 1.0, momentum
        t = following


def reweighted(iterate: Analysis, limits: Array) -> Array:
    """The thresholds λ, lowered where the solution x is significant: λ / (1 + exp(|Φ x| / λ - 1)).

    The exponent in the paper's Appendix C is 10 (Φ x - λ), which depends on the image's units.
    """
    lowered, image = zeros(limits.shape, limits.dtype), iterate.image()
    for j, (out, limit) in enumerate(zip(lowered, limits, strict=True)):
        coarser = smooth(image, j) if j < len(limits) - 1 else np.zeros_like(image)
        significance(image, coarser, limit, out)
        np.exp(out, out=out)
        out += 1
        np.divide(limit, out, out=out)
        image = coarser
    return lowered


def _chi2(residual: Array, worst: float) -> float:
    chi2 = dot(residual, residual)
    if not chi2 <= worst:
        raise Stalled("the threshold solver diverged: it fits worse than no source at all")
    return chi2
