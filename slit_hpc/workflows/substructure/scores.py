"""How well a clump at each place matches the data and draws of the noise, computed on a pool.

Each draw has the job's own noise, and a draw from the prior of all that responds to a clump. The
scatter of the draws at a place gives the error of its score, and their highest peaks give the
threshold of a detection.
"""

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

_BATCH_DRAWS = 10  # the number of draws in one task
_PROGRESS_DRAWS = 200  # the fewest draws between two lines of progress


def threshold_of(maxima: Array, false_alarm: float) -> float:
    """The significance that noise passes with that chance, given each draw's highest peak."""
    return float(np.quantile(maxima, 1 - false_alarm, method="weibull"))


class AgainstNoise:
    """A search of the data that was repeated on each draw of the noise."""

    maxima: Array  # the highest significance on the map, for each draw of the noise

    def threshold(self, false_alarm: float) -> float:
        """The significance that noise passes anywhere on the map with the chance `false_alarm`."""
        return threshold_of(self.maxima, false_alarm)

    def false_alarm(self, significance: float) -> float:
        """The chance that noise reaches this significance anywhere, at least 1 / (draws + 1)."""
        return float(1 + np.sum(self.maxima >= significance)) / (1 + self.maxima.size)


class _Scanner:
    """What each rank keeps in order to compute scores.

    A batch of draws depends on its number alone, so no result depends on the number of ranks.
    """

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
        """The scores of one batch of draws, and the sum of their `Draw.determinant` fields."""
        rng = np.random.default_rng([self._seed, number])
        pulls, determinants = zip(
            *(self._response.draw(rng) for _ in range(_BATCH_DRAWS)), strict=True
        )
        total = [np.sum(parts, axis=0) for parts in zip(*determinants, strict=True)]
        return np.array([self._templates.scores(pull) for pull in pulls]), total

    def of_data(self, determinant: Field) -> Array:
        return self._templates.scores(self._response.pull(determinant))

    def of_clumps(self, amounts: Array) -> Array:
        return self._templates.scores(self._response.pull_of(self._templates.deflection(amounts)))


class Scores:
    """The scores of the data (`real`) and of at least `draws` draws of the noise (`drawn`).

    Each has the shape (kinds of clump, places). Make this on the pool's master.
    """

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
        batches = [(_Scanner.batch, number) for number in range(-(-draws // _BATCH_DRAWS))]
        count, step = (
            _BATCH_DRAWS * len(batches),
            -(-_PROGRESS_DRAWS // (_BATCH_DRAWS * pool.size)) * pool.size,
        )
        for first in range(0, len(batches), step):
            for scores, determinant in pool.map(self._scanner, batches[first : first + step]):
                self.drawn.extend(scores)
                total = (
                    [a + b for a, b in zip(total, determinant, strict=True)]
                    if total
                    else determinant
                )
            log.info("%d of %d draws of the noise", len(self.drawn), count)
        mean = [part / count for part in total or ()]
        self.real: Array = pool.map(self._scanner, [(_Scanner.of_data, mean)])[0]

    def sd(self, transform: Callable[[Array], Array] = np.asarray) -> Array:
        """The standard deviation of the drawn scores, or of a linear `transform` of them."""
        squares = sum(np.square(transform(drawn), dtype=float) for drawn in self.drawn)
        return np.sqrt(squares / len(self.drawn)).clip(1e-30).astype(np.float32)

    def of(self, amounts: Array) -> Array:
        """What true clumps would add to the scores, given `amounts` of shape (kinds, places)."""
        return self._pool.map(self._scanner, [(_Scanner.of_clumps, amounts)])[0]
