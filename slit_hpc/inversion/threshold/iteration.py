"""The paper's solver: iterative thresholding of starlet coefficients, with χ² as the likelihood.

Each loop takes a fixed number of FISTA steps. In the first, the thresholds fall exponentially to
their final multiple of the noise. Before each later one, they are lowered where the solution is
significant. A pixelated lens light takes a step before each of the source's, under the same
falling threshold: morphological component analysis.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inversion.conjugate_gradients import dot
from slit_hpc.inversion.least_squares import LENS_LIGHT, SOURCE
from slit_hpc.inversion.system import Problem, Solution
from slit_hpc.inversion.threshold.formulations import Analysis, start_plane
from slit_hpc.inversion.threshold.preparation import freeze
from slit_hpc.inversion.threshold.proximal import significance
from slit_hpc.kernels.lanes import aligned, zeros
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import SourceSettings
from slit_hpc.operators.starlet import smooth

DEFAULT_RAYS = 1  # as in the paper
_HELD = 0.25  # of the first loop's steps are taken at the final threshold


class ThresholdSolver:
    """`state` comes from `prepare`."""

    prepare = staticmethod(freeze)

    def __init__(self, state: Mapping[str, Array], settings: SourceSettings) -> None:
        self._settings = settings
        self._state = state
        limits = {k: state[f"{k}.limits"] for k in (SOURCE, LENS_LIGHT) if f"{k}.limits" in state}
        self._limits = {k: aligned(values, values.dtype) for k, values in limits.items()}

    def solve(self, problem: Problem) -> Solution:
        """The source, and the lens light if it is pixelated, for one lens."""
        settings, state, dtype = self._settings, self._state, problem.exposure.dtype
        first = {k: np.asarray(values, dtype) for k, values in self._limits.items()}
        planes = {
            k: start_plane(k, problem, settings, state, float(state[f"{k}.step"]), len(first[k]))
            for k in first
        }
        data = problem.white_data
        worst = 2 * _chi2(data, math.inf) + data.size
        if LENS_LIGHT in planes:
            data = data - problem.whiten(state["lens_light.guess"])
        for loop in range(settings.reweightings + 1):
            limits = first
            if loop and settings.norm == "l1":  # a hard threshold has no bias to lift
                limits = {k: reweighted(planes[k], first[k]) for k in planes}
            start = 1.0 if loop else float(state["first_factor"])
            for factor, momentum in schedule(start, settings.iterations):
                residual = _iterate(problem, data, planes, limits, factor, momentum)
                _chi2(residual, worst)  # positivity can hide a divergence from the last iterate
        return self._solution(problem, planes, worst)

    def _solution(self, problem: Problem, planes: Mapping[str, Analysis], worst: float) -> Solution:
        source, lens_light = planes[SOURCE].image(), None
        model = problem.predict(source)
        if LENS_LIGHT in planes:
            lens_light = planes[LENS_LIGHT].image() + self._state["lens_light.guess"]
            model = model + lens_light
        chi2 = _chi2(problem.white_data - problem.whiten(model), worst)
        iterations = self._settings.iterations * (self._settings.reweightings + 1)
        return Solution(source, lens_light, chi2 / 2, iterations)


def schedule(start: float, iterations: int) -> Iterator[tuple[float, float]]:
    """For each step of a loop, the factor on the thresholds and FISTA's momentum."""
    falling, t = int(iterations * (1 - _HELD)), 1.0
    for i in range(iterations):
        following = (1 + math.sqrt(1 + 4 * t * t)) / 2
        momentum = (t - 1) / following if i < iterations - 1 else 0.0  # a loop ends at rest
        yield start ** (1 - i / falling) if i < falling else 1.0, momentum
        t = following


def reweighted(plane: Analysis, limits: Array) -> Array:
    """λ W, with the sigmoid W = 1 / (1 + exp(|Φ x| / λ - 1)).

    The paper's exponent is 10 (Φ x - λ), which would make the result depend on the image's units.
    """
    lowered, image = zeros(limits.shape, limits.dtype), plane.image()
    for j, (out, limit) in enumerate(zip(lowered, limits, strict=True)):
        coarser = smooth(image, j) if j < len(limits) - 1 else np.zeros_like(image)
        significance(image, coarser, limit, out)
        np.exp(out, out=out)
        out += 1
        np.divide(limit, out, out=out)
        image = coarser
    return lowered


def _chi2(residual: Array, worst: float) -> float:
    chi2 = dot(residual.ravel(), residual.ravel())
    if not chi2 <= worst:
        raise SolveError("the threshold solver diverged: it fits worse than no source at all")
    return chi2


def _iterate(
    problem: Problem,
    data: Array,
    planes: Mapping[str, Analysis],
    limits: Mapping[str, Array],
    factor: float,
    momentum: float,
) -> Array:
    """One step of each plane. Returns the residual that the source's step started from."""
    source = planes[SOURCE]
    residual = data - problem.whiten(problem.predict(source.ahead()))
    if LENS_LIGHT in planes:
        light = planes[LENS_LIGHT]
        downhill = problem.whiten_adjoint(residual - problem.whiten(light.image()))
        light.step(downhill, limits[LENS_LIGHT], factor, 0.0)
        residual -= problem.whiten(light.image())
    downhill = problem.back_project(problem.whiten_adjoint(residual))
    source.step(downhill, limits[SOURCE], factor, momentum)
    return residual
