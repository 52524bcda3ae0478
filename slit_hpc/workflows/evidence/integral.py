"""The evidence ln Z of one job under frozen priors.

The linear unknowns are integrated exactly: the source, the amplitudes, the galaxy's departures, the
multipoles and the PSF's error. At each value θ of the other parameters, that leaves

    ln Z(θ) = -E - ½ ln det(I + K) + the noise's normalisation,

where E is the least cost of the linear solve, and K = A Q⁻¹ Aᵀ for the whitened design matrix A and
the prior's precision Q.

The determinant is costly, so θ is integrated by adaptive importance sampling with the determinant's
slope in its place. A random sketch of K then finds the patterns of the source that the data
measure. Their share of the determinant is exact, and random probes give the rest. Each probe is
made at another draw of θ, which corrects the slope's error on average.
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
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.settings.scan import EVIDENCE
from slit_hpc.workflows.evidence.common_prior import Candidate

log = logging.getLogger(__name__)

_PROBES_PER_ROUND = 32
_FIRST_SKETCH_SIZE = 192  # the number of products of K with a random vector
_TRIAL_PROBES = 8  # the number of probes that tell whether a sketch is large enough
_QUIET_SCATTER = 1.0  # of one probe in ln Z; below it, a larger sketch costs more than it saves
_MAX_SKETCH_NUMBERS = 25_000_000  # the floats that a sketch may hold


class Estimate(NamedTuple):
    """A Monte Carlo estimate, with its standard error."""

    value: float
    sd: float


class _Terms:
    """The terms of ln Z(θ).

    Each depends on its arguments alone, so no result depends on the number of ranks.
    """

    def __init__(self, job: Job, candidate: Candidate, dtype: DTypeLike) -> None:
        job = replace(job, source=replace(job.source, tolerance=EVIDENCE.solve_tolerance))
        state, solver, self._candidate = candidate.state, solver_of(job.source), candidate
        self.model = FrozenPosterior(job, exposures_of(job, dtype), state).model
        self._system = self.model.system(state.theta)
        self._likelihood = solver.likelihood(state.solver, job.source, self._system)
        penalties = solver.penalties(state.solver, self._system)
        assert penalties
        self.occam, self._seed = Occam(penalties), job.sampler.seed
        self.unknowns, self.rows = penalties.size, self._system.data.size

    def log_density(self, theta: Array) -> float:
        """ln Z(θ) plus the log-prior of θ, with the determinant's slope in place of its value."""
        if (total := self.model.space.log_prior(theta)) == -np.inf:
            return total
        system = self.model.system(theta)
        total += system.log_normalisation() - self._likelihood.solve(system, theta).cost
        if not np.isfinite(total):
            raise SolveError("the likelihood is not finite")
        return total - self._rise(theta)

    def sketch(self, index: int) -> Array:
        """The sketch of K along the random vector with the number `index`."""
        return self.occam.sketch(
            self._system, self._random_vectors(0, index, 1)[0] / np.sqrt(self.rows)
        )

    def probes(self, patterns: Array, count: int, task: tuple[int, Array]) -> Array:
        """Estimate the determinant's term `count` times, less the rise that its slope predicts.

        `task` holds the number that seeds the probes, and the θ at which they are made.
        """
        index, theta = task
        values = self.occam.probe(
            self.model.system(theta), patterns, self._random_vectors(1, index, count)
        )
        return np.array(values) - self._rise(theta)

    def _rise(self, theta: Array) -> float:
        return float(self._candidate.slope @ (theta - self._candidate.state.theta))

    def _random_vectors(self, stream: int, index: int, count: int) -> Array:
        rng = np.random.default_rng([self._seed, stream, index])
        return rng.choice([-1.0, 1.0], (count, self.rows))


def log_evidence(
    job: Job, candidate: Candidate, valley: Valley, parallel_map: ParallelMap
) -> Estimate:
    """ln Z of the mode that holds the candidate's best fit. The draws of θ follow `valley`."""
    (value, sd), thetas = _over_theta(
        _Terms(job, candidate, np.float32), candidate, valley, parallel_map
    )
    if (exact := _Terms(job, candidate, float)).unknowns:
        occam = _determinant(
            exact, _patterns(exact, candidate.state.theta, parallel_map), thetas, parallel_map
        )
        value, sd = value - occam.value, float(np.hypot(sd, occam.sd))
    return Estimate(value + shift_of_priors(candidate.state), sd)


def _over_theta(
    terms: _Terms, candidate: Candidate, valley: Valley, parallel_map: ParallelMap
) -> tuple[Estimate, Array]:
    """The logarithm of the integral over θ, and draws of θ from the posterior, one to a row."""
    centre = valley.straightened(candidate.state.theta)
    axes = np.linalg.cholesky(candidate.state.covariance)
    evaluate = parallel_map(partial(or_failure, terms.log_density))
    seed = terms.model.job.sampler.seed

    def log_density(points: Array) -> list[float]:
        values = evaluate(list(valley.bent(centre + points @ axes.T)))
        return [-np.inf if isinstance(value, SolveError) else value for value in values]

    draws = None
    rounds = in_rounds(log_density, centre.size, EVIDENCE.max_rounds, seed)
    for done, draws in enumerate(rounds, start=1):
        if done >= EVIDENCE.min_rounds and draws.log_integral()[1] < EVIDENCE.target_error:
            break
    if not draws:
        raise SolveError("no lens near the best fit could be solved")
    value, sd = draws.log_integral()
    log.info("%d draws of the lens leave an error of %.2f", len(draws.points), sd)
    chosen = np.random.default_rng(seed).choice(draws.points, EVIDENCE.max_probes, p=draws.weights)
    volume = float(np.log(axes.diagonal()).sum())
    return Estimate(value + volume, sd), valley.bent(centre + chosen @ axes.T)


def _patterns(terms: _Terms, best: Array, parallel_map: ParallelMap) -> Array:
    """The source's patterns that the data measure, from a sketch that grows until probes agree."""
    most = min(
        fitted_pixels(terms.model.exposures), _MAX_SKETCH_NUMBERS // (terms.rows + terms.unknowns)
    )
    sketches = np.empty((0, terms.unknowns))
    while True:
        size = min(max(len(sketches) * 3 // 2, _FIRST_SKETCH_SIZE), most)
        sketches = np.vstack([sketches, *parallel_map(terms.sketch)(range(len(sketches), size))])
        patterns = terms.occam.patterns(sketches)
        scatter = terms.probes(patterns, _TRIAL_PROBES, (EVIDENCE.max_probes, best)).std(ddof=1)
        log.info("with %d patterns of the source, a probe scatters by %.1f", size, scatter)
        if scatter < _QUIET_SCATTER or size == most:
            return patterns


def _determinant(
    terms: _Terms, patterns: Array, thetas: Array, parallel_map: ParallelMap
) -> Estimate:
    """The mean over `thetas` of the determinant's term, less the rise that its slope predicts."""
    probe = parallel_map(partial(terms.probes, patterns, 1))
    tasks, values = list(enumerate(thetas)), []
    for first in range(0, len(tasks), _PROBES_PER_ROUND):
        values += probe(tasks[first : first + _PROBES_PER_ROUND])
        sd = float(np.std(values, ddof=1) / np.sqrt(len(values)))
        log.info("%d probes of the determinant leave an error of %.2f", len(values), sd)
        if sd < EVIDENCE.target_error:
            break
    return Estimate(float(np.mean(values)), sd)
