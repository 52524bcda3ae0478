"""How well each clump at each place matches the data, and draws of the noise, on a pool's ranks."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from slit_hpc.kernels.compiled import keep_freed_memory
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool
from slit_hpc.profiles.registry import load_plugins
from slit_hpc.workflows.substructure.response import Field, Response
from slit_hpc.workflows.substructure.templates import Deflection, Templates

log = logging.getLogger(__name__)

_BATCH, _ROUND = 10, 200  # draws in a task, and at least so many between two lines of progress


def threshold_of(maxima: Array, false_alarm: float) -> float:
    """What the highest peak of a further draw passes with that chance."""
    return float(np.quantile(maxima, 1 - false_alarm, method="weibull"))


class AgainstNoise:
    """A search that was repeated on each draw."""

    maxima: Array  # over all places, of the significance of each draw

    def threshold(self, false_alarm: float) -> float:
        """The significance that noise passes somewhere with that chance."""
        return threshold_of(self.maxima, false_alarm)

    def false_alarm(self, significance: float) -> float:
        """The chance of as much from noise. It is never under one in the number of draws."""
        return float(1 + np.sum(self.maxima >= significance)) / (1 + self.maxima.size)


class _Scanner:
    """Each rank has one. A batch depends on its number alone, so no result depends on the ranks."""

    def __init__(
        self, job: Job, pilot: Mapping[str, Array], places: PixelGrid, clumps: Sequence[Deflection]
    ) -> None:
        load_plugins(job.plugins)
        keep_freed_memory()
        self._response, self._seed = Response(job, PilotState.from_arrays(pilot)), job.sampler.seed
        self._templates = Templates(self._response.grids, places, clumps)

    def describe(self, task: Any) -> str:
        return "the scan"

    def __call__(self, task: tuple[Callable[["_Scanner", Any], Any], Any]) -> Any:
        method, argument = task
        return method(self, argument)

    def batch(self, number: int) -> tuple[Array, Field]:
        """The scores of its draws, with their summed determinants."""
        rng = np.random.default_rng([self._seed, number])
        pulls, determinants = zip(*(self._response.draw(rng) for _ in range(_BATCH)), strict=True)
        total = [np.sum(parts, axis=0) for parts in zip(*determinants, strict=True)]
        return np.array([self._templates.scores(pull) for pull in pulls]), total

    def of_data(self, determinant: Field) -> Array:
        return self._templates.scores(self._response.pull(determinant))

    def of_clumps(self, amounts: Array) -> Array:
        return self._templates.scores(self._response.pull_of(self._templates.deflection(amounts)))


class Scores:
    """On the master, with at least so many `draws`. Each is as in `Templates.scores`."""

    def __init__(
        self,
        pool: Pool,
        job: Job,
        pilot: PilotState,
        places: PixelGrid,
        clumps: Sequence[Deflection],
        draws: int,
    ) -> None:
        self._pool, self.drawn, total = pool, list[Array](), None
        self._scanner = pool.install(_Scanner, job, pilot.to_arrays(), places, clumps)
        batches = [(_Scanner.batch, number) for number in range(-(-draws // _BATCH))]
        count, step = _BATCH * len(batches), -(-_ROUND // (_BATCH * pool.size)) * pool.size
        for first in range(0, len(batches), step):
            for scores, own in pool.map(self._scanner, batches[first : first + step]):
                self.drawn.extend(scores)
                total = [a + b for a, b in zip(total, own, strict=True)] if total else own
            log.info("%d of %d draws of the noise", len(self.drawn), count)
        mean = [own / count for own in total or ()]
        self.real: Array = pool.map(self._scanner, [(_Scanner.of_data, mean)])[0]

    def sd(self, transform: Callable[[Array], Array] = np.asarray) -> Array:
        """Of the draws, or of a linear function of each."""
        squares = sum(np.square(transform(own), dtype=float) for own in self.drawn)
        return np.sqrt(squares / len(self.drawn)).clip(1e-30).astype(np.float32)

    def of(self, amounts: Array) -> Array:
        """What so much of each true clump would add to the scores."""
        return self._pool.map(self._scanner, [(_Scanner.of_clumps, amounts)])[0]
