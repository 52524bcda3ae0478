"""The significance of a subhalo at each place, in the data and in draws of the noise."""

from dataclasses import dataclass

import numpy as np

from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool
from slit_hpc.workflows.substructure.scores import AgainstNoise, Scores
from slit_hpc.workflows.substructure.templates import STRENGTHS, subhaloes

# Strengths between those of the templates, in eight steps from each to the next.
_TEMPLATE_INDEX = np.linspace(0, STRENGTHS.size - 1, 8 * STRENGTHS.size - 7)
_FINE_STRENGTHS = STRENGTHS[0] * (STRENGTHS[1] / STRENGTHS[0]) ** _TEMPLATE_INDEX
_INTERPOLATION = np.maximum(
    1 - np.abs(_TEMPLATE_INDEX[:, None] - np.arange(STRENGTHS.size)), 0
).astype(np.float32)


@dataclass(frozen=True, eq=False)
class LinearScan(AgainstNoise):
    """How well a subhalo would fit at each place, to first order in its deflection.

    Places run along the last axis of each array. A strength is b over the host's θ_E.
    """

    significance: Array  # √Δχ² of the best subhalo there, or 0 if none improves the fit
    strength: Array  # of that best subhalo
    expected: Array  # the mean significance of a true subhalo, shape (strengths, places)
    maxima: Array  # the highest significance on the map, for each draw of the noise

    def limit(self, threshold: float) -> Array:
        """The least strength at each place that would pass `threshold` half of the time.

        It is NaN where no strength that is tried would pass.
        """
        logs = np.log(np.maximum.accumulate(self.expected).clip(1e-30)).T
        limits = [
            np.interp(np.log(threshold), column, np.log(_FINE_STRENGTHS), right=np.nan)
            for column in logs
        ]
        return np.exp(limits)


def linear_scan(
    pool: Pool, job: Job, pilot: PilotState, places: PixelGrid, theta_host: float, draws: int
) -> LinearScan:
    """Match subhaloes at every place against the data, and against at least `draws` noise draws.

    Call this on the pool's master.
    """
    scores = Scores(pool, job, pilot, places, subhaloes(theta_host), draws)
    sd = scores.sd()
    expected = (theta_host * _FINE_STRENGTHS[:, None] * np.exp(_INTERPOLATION @ np.log(sd))).astype(
        np.float32
    )

    def gains(template_scores: Array) -> Array:
        """The gain in χ² for each strength and place. A stronger subhalo is also larger."""
        return expected * (2 * _INTERPOLATION @ (template_scores / sd) - expected)

    maxima = np.array([gains(drawn).max() for drawn in scores.drawn], float)
    real_gains = gains(scores.real)
    significance = np.sqrt(real_gains.max(axis=0).clip(0))
    return LinearScan(
        significance, _FINE_STRENGTHS[real_gains.argmax(axis=0)], expected, maxima.clip(0) ** 0.5
    )
