"""The proximal gradient step of one block, in the analysis and the synthesis formulations.

Galan et al. (2021) compare the two in their Sect. 4.1.
"""

import math
from collections.abc import Mapping

import numpy as np

from slit_hpc.inversion.system import LinearSystem
from slit_hpc.inversion.threshold.proximal import advance, gradient_step, shrink_details
from slit_hpc.kernels.lanes import aligned, zeros
from slit_hpc.model.arrays import Array
from slit_hpc.model.job_tables import SourceSettings
from slit_hpc.operators.starlet import Starlet, smooth

_SCALE_GAIN = 2.0  # the squared responses of the coarser scales add up to about ½
# The penalty on a pixel below the floor, as a share of its curvature. It lies within the margin of
# the step size.
_FLOOR_STIFFNESS = 0.3


class Analysis:
    """The unknown is the image x, and a step is x <- max(Φ⁻¹ shrink(Φ (x + M d)), floor).

    d is minus the gradient of ½ χ². M is diagonal: `step` over each pixel's `curvature`.
    """

    def __init__(self, curvature: Array, step: float, n_scales: int, hard: bool, floor: float):
        self.starlet = Starlet(curvature.shape, n_scales, curvature.dtype)
        self._hard, self._floor = hard, floor
        self._steps = aligned(self._metric(curvature) * step, curvature.dtype)
        self._current, self._ahead = zeros((2, *self._steps.shape), curvature.dtype)
        self._scratch = zeros((4, *curvature.shape), curvature.dtype)

    def image(self) -> Array:
        """The current estimate of the image."""
        return self._current

    def ahead(self) -> Array:
        """The image at which the next gradient is wanted."""
        return self._ahead

    def coefficients(self, downhill: Array) -> Array:
        """What a step along `downhill` adds to the coefficients that are thresholded."""
        return self.starlet.forward(self._steps * downhill)

    def response(self, downhill: Array) -> Array:
        """What a step along `downhill` adds to the image, before any thresholding."""
        return self._steps * downhill

    def step(self, downhill: Array, limits: Array, factor: float, momentum: float) -> None:
        """Descend, and threshold each coefficient at `factor * limits`."""
        scratch = self._scratch
        gradient_step(self._ahead, self._steps, downhill, scratch[0])
        coarse, details = shrink_details(scratch, limits, factor, self._hard)
        self._advance(coarse, limits[-1], factor, details, self._floor, momentum)

    def _advance(
        self, values: Array, limits: Array, factor: float, kept: Array, floor: float, push: float
    ) -> None:
        advance(values, limits, factor, self._hard, kept, floor, push, self._current, self._ahead)

    def _metric(self, curvature: Array) -> Array:
        """The step of each unknown, up to a common factor: 1 over its curvature."""
        return 1 / curvature


class Synthesis(Analysis):
    """The unknowns are coefficients α of the image Φᵀ α, and a step is α <- shrink(α + M Φ d).

    That is the exact proximal step. The floor has no such step, so a quadratic penalty lifts the
    pixels that are below it, and the result is clipped.
    """

    def __init__(self, curvature: Array, step: float, n_scales: int, hard: bool, floor: float):
        super().__init__(curvature, step, n_scales, hard, floor)
        self._stiffness = _FLOOR_STIFFNESS * curvature

    def image(self) -> Array:
        return np.maximum(self.starlet.adjoint(self._current), self._floor)

    def ahead(self) -> Array:
        return self.starlet.adjoint(self._ahead)

    def coefficients(self, downhill: Array) -> Array:
        return self._steps * self.starlet.forward(downhill)

    def response(self, downhill: Array) -> Array:
        return self.starlet.adjoint(self.coefficients(downhill))

    def step(self, downhill: Array, limits: Array, factor: float, momentum: float) -> None:
        lift = self._stiffness * np.maximum(self._floor - self.ahead(), 0)
        moved = self._ahead + self.coefficients(downhill + lift)
        self._advance(moved, limits, factor, np.zeros_like(moved), -math.inf, momentum)

    def _metric(self, curvature: Array) -> Array:
        """The step of each coefficient, from the curvature's mean over its scale's extent."""
        steps = []
        for j in range(self.starlet.n_scales):
            curvature = smooth(curvature, min(j, self.starlet.n_scales - 2))
            steps.append((_SCALE_GAIN if j else 1.0) / curvature)
        return np.array(steps)


def empty_iterate(
    name: str,
    system: LinearSystem,
    settings: SourceSettings,
    state: Mapping[str, Array],
    step: float,
    n_scales: int,
) -> Analysis:
    """A block's iterate at zero, whose steps are scaled by the curvature of χ² at each pixel.

    The source's curvature is Fᵀ of a fixed image, so it follows the caustics as the lens moves, and
    the operator norm behind `step` hardly depends on the lens.
    """
    hard = settings.norm == "l0"
    if system.blocks[name] is not system.source:
        curvature = np.asarray(system.exposure.noise**-2.0, system.dtype)
        return Analysis(curvature, step, n_scales, hard, -math.inf)
    curvature = system.gathered(state[f"{name}.weight"])
    curvature += float(state[f"{name}.least_curvature"])
    formulation = Synthesis if settings.formulation == "synthesis" else Analysis
    return formulation(curvature, step, n_scales, hard, 0.0)
