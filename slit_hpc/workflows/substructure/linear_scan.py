"""The significance of a subhalo at each place, and the same for draws of the noise."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from slit_hpc.inference.likelihood.pilot_state import PilotState
from slit_hpc.kernels.compiled import keep_freed_memory
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool
from slit_hpc.profiles.registry import load_plugins
from slit_hpc.workflows.substructure.response import Field, Response
from slit_hpc.workflows.substructure.templates import STRENGTHS, Templates

log = logging.getLogger(__name__)

_BATCH, _ROUND = 10, 200  # draws in a task, and at least so many between two lines of progress
_RUNGS = np.linspace(0, STRENGTHS.size - 1, 8 * STRENGTHS.size - 7)  # between the templates
_LADDER = STRENGTHS[0] * (STRENGTHS[1] / STRENGTHS[0]) ** _RUNGS
_BLEND = np.maximum(1 - np.abs(_RUNGS[:, None] - np.arange(STRENGTHS.size)), 0).astype(np.float32)


@dataclass(frozen=True, eq=False)
class LinearScan:
    """Places run along the last axis, and strengths are b over the host's θ_E."""

    significance: Array  # √Δχ² of the best subhalo there, or 0 if none improves the fit
    strength: Array  # of that one
    expected: Array  # the mean significance of a true subhalo, with a row for each of a ladder
    maxima: Array  # over all places, of the significance of each draw

    def threshold(self, false_alarm: float) -> float:
        """The significance that noise passes somewhere with that chance."""
        return float(np.quantile(self.maxima, 1 - false_alarm, method="weibull"))

    def false_alarm(self, significance: float) -> float:
        """The chance of as much from noise. It is never under one in the number of draws."""
        return float(1 + np.sum(self.maxima >= significance)) / (1 + self.maxima.size)

    def limit(self, threshold: float) -> Array:
        """The least strength that would pass it half of the time. NaN if none that is tried."""
        logs = np.log(np.maximum.accumulate(self.expected).clip(1e-30)).T
        found = [np.interp(np.log(threshold), own, np.log(_LADDER), right=np.nan) for own in logs]
        return np.exp(found)


class _Scanner:
    """Each rank has one. A batch depends on its number alone, so no result depends on the ranks."""

    def __init__(
        self, job: Job, pilot: Mapping[str, Array], places: PixelGrid, theta_host: float
    ) -> None:
        load_plugins(job.plugins)
        keep_freed_memory()
        self._response, self._seed = Response(job, PilotState.from_arrays(pilot)), job.sampler.seed
        self._templates = Templates(self._response.grids, places, theta_host)

    def describe(self, task: int | Field) -> str:
        return "the scan"

    def __call__(self, task: int | Field) -> Array | tuple[Array, Field]:
        """The scores of a batch of draws, with their summed determinants; or those of the data."""
        if not isinstance(task, int):
            return self._templates.scores(self._response.pull(task))
        rng = np.random.default_rng([self._seed, task])
        pulls, determinants = zip(*(self._response.draw(rng) for _ in range(_BATCH)), strict=True)
        total = [np.sum(parts, axis=0) for parts in zip(*determinants, strict=True)]
        return np.array([self._templates.scores(pull) for pull in pulls]), total


def linear_scan(
    pool: Pool, job: Job, pilot: PilotState, places: PixelGrid, theta_host: float, draws: int
) -> LinearScan:
    """On the master, with at least so many draws."""
    scanner = pool.install(_Scanner, job, pilot.to_arrays(), places, theta_host)
    batches, drawn, total = range(-(-draws // _BATCH)), [], None
    step = -(-_ROUND // (_BATCH * pool.size)) * pool.size
    for first in batches[::step]:
        for scores, own in pool.map(scanner, batches[first : first + step]):
            drawn.append(scores)
            total = [a + b for a, b in zip(total, own, strict=True)] if total else own
        log.info("%d of %d draws of the noise", _BATCH * len(drawn), _BATCH * len(batches))
    count = _BATCH * len(batches)
    (real,) = pool.map(scanner, [[own / count for own in total or ()]])
    sd = np.sqrt(sum(np.square(batch, dtype=float).sum(axis=0) for batch in drawn) / count)
    sd = sd.clip(1e-30).astype(np.float32)
    expected = (theta_host * _LADDER[:, None] * np.exp(_BLEND @ np.log(sd))).astype(np.float32)

    def gains(scores: Array) -> Array:
        """Δχ² for each strength of the ladder, whose size goes with it, at each place."""
        return expected * (2 * _BLEND @ (scores / sd) - expected)

    maxima = np.array([gains(scores).max() for batch in drawn for scores in batch], float)
    found = gains(real)
    significance = np.sqrt(found.max(axis=0).clip(0))
    return LinearScan(significance, _LADDER[found.argmax(axis=0)], expected, maxima.clip(0) ** 0.5)
