"""The significance of a subhalo at each place, and the same for draws of the noise."""

from dataclasses import dataclass

import numpy as np

from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool
from slit_hpc.workflows.substructure.scores import AgainstNoise, Scores
from slit_hpc.workflows.substructure.templates import STRENGTHS, subhaloes

_RUNGS = np.linspace(0, STRENGTHS.size - 1, 8 * STRENGTHS.size - 7)  # between the templates
_LADDER = STRENGTHS[0] * (STRENGTHS[1] / STRENGTHS[0]) ** _RUNGS
_BLEND = np.maximum(1 - np.abs(_RUNGS[:, None] - np.arange(STRENGTHS.size)), 0).astype(np.float32)


@dataclass(frozen=True, eq=False)
class LinearScan(AgainstNoise):
    """Places run along the last axis, and strengths are b over the host's θ_E."""

    significance: Array  # √Δχ² of the best subhalo there, or 0 if none improves the fit
    strength: Array  # of that one
    expected: Array  # the mean significance of a true subhalo, with a row for each of a ladder
    maxima: Array  # over all places, of the significance of each draw

    def limit(self, threshold: float) -> Array:
        """The least strength that would pass it half of the time. NaN if none that is tried."""
        logs = np.log(np.maximum.accumulate(self.expected).clip(1e-30)).T
        found = [np.interp(np.log(threshold), own, np.log(_LADDER), right=np.nan) for own in logs]
        return np.exp(found)


def linear_scan(
    pool: Pool, job: Job, pilot: PilotState, places: PixelGrid, theta_host: float, draws: int
) -> LinearScan:
    """On the master, with at least so many draws."""
    scores = Scores(pool, job, pilot, places, subhaloes(theta_host), draws)
    sd = scores.sd()
    expected = (theta_host * _LADDER[:, None] * np.exp(_BLEND @ np.log(sd))).astype(np.float32)

    def gains(own: Array) -> Array:
        """Δχ² for each strength of the ladder, whose size goes with it, at each place."""
        return expected * (2 * _BLEND @ (own / sd) - expected)

    maxima = np.array([gains(own).max() for own in scores.drawn], float)
    found = gains(scores.real)
    significance = np.sqrt(found.max(axis=0).clip(0))
    return LinearScan(significance, _LADDER[found.argmax(axis=0)], expected, maxima.clip(0) ** 0.5)
