"""ln Z of one job under frozen priors. With the blocks and the amplitudes integrated out,

    ln Z(θ) = -E - ½ ln det(I + K) + the noise's normalisation.

The determinant is dear, so θ is sampled with its slope in its place. Each probe of the true one is
then made at another draw of θ, which puts that right on average.
"""

import logging
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from slit_hpc.errors import SolveError
from slit_hpc.fit.importance import in_rounds
from slit_hpc.fit.laplace import or_failure
from slit_hpc.fit.parallel_map import ParallelMap
from slit_hpc.fit.systematics import shift_of_priors
from slit_hpc.inversion.exposure import exposures_of, fitted_pixels
from slit_hpc.inversion.occam import Occam
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.likelihood.frozen import FrozenPosterior
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.workflows.evidence.common_prior import Candidate

log = logging.getLogger(__name__)

_TOLERANCE = 0.05  # in ln L, of a solve
_AIM = 0.2  # in ln Z: the error of each of the two parts
_ROUNDS = 12, 48  # of draws of θ, at least and at most
_PROBES, _MOST_PROBES = 32, 256  # in a round, and in all
_FIRST_SKETCH, _TRIALS = 192, 8  # products with K; and probes that tell whether they are enough
_QUIET = 1.0  # the scatter of one probe, below which a larger sketch costs more than it saves
_MOST_NUMBERS = 25_000_000  # in a sketch


class Estimate(NamedTuple):
    """With its standard error."""

    value: float
    sd: float


class _Terms:
    """Those of ln Z(θ). Each depends on its arguments alone, so no result depends on the ranks."""

    def __init__(self, job: Job, rival: Candidate, dtype: DTypeLike) -> None:
        job = replace(job, source=replace(job.source, tolerance=_TOLERANCE))
        state, solver, self._rival = rival.state, solver_of(job.source), rival
        self.model = FrozenPosterior(job, exposures_of(job, dtype), state).model
        self._system = self.model.system(state.theta)
        self._likelihood = solver.likelihood(state.solver, job.source, self._system)
        penalties = solver.penalties(state.solver, self._system)
        assert penalties
        self.occam, self._seed = Occam(penalties), job.sampler.seed
        self.unknowns, self.rows = penalties.size, self._system.data.size

    def log_density(self, theta: Array) -> float:
        """With the prior on θ, and with the determinant's rise as its slope has it."""
        if (total := self.model.space.log_prior(theta)) == -np.inf:
            return total
        system = self.model.system(theta)
        total += system.log_normalisation() - self._likelihood.solve(system, theta).cost
        if not np.isfinite(total):
            raise SolveError("the likelihood is not finite")
        return total - self._rise(theta)

    def sketch(self, index: int) -> Array:
        """That of the random vector with this number."""
        return self.occam.sketch(self._system, self._signs(0, index, 1)[0] / np.sqrt(self.rows))

    def probes(self, patterns: Array, count: int, task: tuple[int, Array]) -> Array:
        """So many of the determinant at a θ, less that rise."""
        index, theta = task
        found = self.occam.probe(self.model.system(theta), patterns, self._signs(1, index, count))
        return np.array(found) - self._rise(theta)

    def _rise(self, theta: Array) -> float:
        return float(self._rival.slope @ (theta - self._rival.state.theta))

    def _signs(self, stream: int, index: int, count: int) -> Array:
        rng = np.random.default_rng([self._seed, stream, index])
        return rng.choice([-1.0, 1.0], (count, self.rows))


def log_evidence(job: Job, rival: Candidate, valley: Valley, parallel_map: ParallelMap) -> Estimate:
    """Of the mode that holds the rival's best fit. The draws follow a `valley` of θ."""
    (value, sd), thetas = _over_theta(_Terms(job, rival, np.float32), rival, valley, parallel_map)
    if (exact := _Terms(job, rival, float)).unknowns:
        occam = _determinant(
            exact, _patterns(exact, rival.state.theta, parallel_map), thetas, parallel_map
        )
        value, sd = value - occam.value, float(np.hypot(sd, occam.sd))
    return Estimate(value + shift_of_priors(rival.state), sd)


def _over_theta(
    terms: _Terms, rival: Candidate, valley: Valley, parallel_map: ParallelMap
) -> tuple[Estimate, Array]:
    """The integral, and draws from the posterior."""
    centre, axes = (
        valley.straightened(rival.state.theta),
        np.linalg.cholesky(rival.state.covariance),
    )
    evaluate, seed = (
        parallel_map(partial(or_failure, terms.log_density)),
        terms.model.job.sampler.seed,
    )

    def log_density(points: Array) -> list[float]:
        found = evaluate(list(valley.bent(centre + points @ axes.T)))
        return [-np.inf if isinstance(value, SolveError) else value for value in found]

    draws = None
    for done, draws in enumerate(in_rounds(log_density, centre.size, _ROUNDS[1], seed), start=1):
        if done >= _ROUNDS[0] and draws.log_integral()[1] < _AIM:
            break
    if not draws:
        raise SolveError("no lens near the best fit could be solved")
    value, sd = draws.log_integral()
    log.info("%d draws of the lens leave an error of %.2f", len(draws.points), sd)
    chosen = np.random.default_rng(seed).choice(draws.points, _MOST_PROBES, p=draws.weights)
    volume = float(np.log(axes.diagonal()).sum())
    return Estimate(value + volume, sd), valley.bent(centre + chosen @ axes.T)


def _patterns(terms: _Terms, best: Array, parallel_map: ParallelMap) -> Array:
    """From a sketch that grows until the probes are quiet."""
    most = min(fitted_pixels(terms.model.exposures), _MOST_NUMBERS // (terms.rows + terms.unknowns))
    sketches = np.empty((0, terms.unknowns))
    while True:
        size = min(max(len(sketches) * 3 // 2, _FIRST_SKETCH), most)
        sketches = np.vstack([sketches, *parallel_map(terms.sketch)(range(len(sketches), size))])
        patterns = terms.occam.patterns(sketches)
        scatter = terms.probes(patterns, _TRIALS, (_MOST_PROBES, best)).std(ddof=1)
        log.info("with %d patterns of the source, a probe scatters by %.1f", size, scatter)
        if scatter < _QUIET or size == most:
            return patterns


def _determinant(
    terms: _Terms, patterns: Array, thetas: Array, parallel_map: ParallelMap
) -> Estimate:
    probe, tasks, found = (
        parallel_map(partial(terms.probes, patterns, 1)),
        list(enumerate(thetas)),
        [],
    )
    for first in range(0, len(tasks), _PROBES):
        found += probe(tasks[first : first + _PROBES])
        sd = float(np.std(found, ddof=1) / np.sqrt(len(found)))
        log.info("%d probes of the determinant leave an error of %.2f", len(found), sd)
        if sd < _AIM:
            break
    return Estimate(float(np.mean(found)), sd)
