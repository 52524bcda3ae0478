"""An emcee ensemble that can stop after any step and go on exactly, on any pool.

Independence proposals do not depend on the walkers. On several ranks they are therefore drawn some
steps ahead and evaluated together, so that slow and quick solves even out. That never changes the
chain.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np
from emcee.moves import Move

from slit_hpc.errors import SolveError
from slit_hpc.fit.parallel_map import interleaved
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Trace
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.sampling import SAMPLING
from slit_hpc.sampling.guide import Guide
from slit_hpc.sampling.moves import INDEPENDENT, STRETCH, MixedMove
from slit_hpc.sampling.proposal import Gaussian

_MOST_FAILED_STARTS = 30  # for each walker, after which a start is given up
_PROPOSALS_AHEAD = 128  # for each rank, over which slow solves and quick ones even out


@dataclass(frozen=True, eq=False)
class Target:
    """The distribution to sample, with what the pilot fit knows of its shape."""

    evaluate: Callable[[Array], list[float]]  # the log-probability of each row, or NaN
    laplace: Gaussian  # the best fit and its errors
    lower: Array  # the bounds of each parameter
    upper: Array
    ranks: int = 1  # the number that share a call of `evaluate`
    valley: tuple[Valley, Array] | None = None  # the posterior's bend, and its covariance along it

    @classmethod
    def around(
        cls, evaluate: Callable[[Array], list[float]], job: Job, pilot: PilotState, ranks: int = 1
    ) -> "Target":
        """Return the target of a job, as its pilot fit describes it.

        An angle that wraps is bounded by the one period that is centred on its best fit.
        """
        best_fit, periods, adjustment = pilot.theta, pilot.periods, pilot.adjustment
        stated = np.array([(p.min, p.max) for p in job.free().values()]).T
        lower, upper = np.where(periods, best_fit + np.outer([-0.5, 0.5], periods), stated)
        valley = None
        if adjustment and adjustment.valley.knots.size:
            priors = np.diag(ParameterSpace(job).prior_sd ** -2)
            hessian = adjustment.whitener @ adjustment.relaxed @ adjustment.whitener.T + priors
            valley = adjustment.valley, np.linalg.inv(hessian)
        return cls(evaluate, Gaussian.of(best_fit, pilot.covariance), lower, upper, ranks, valley)

    def guide(self) -> Guide | None:
        """Return the first density for guided moves, or None if there are too many parameters."""
        mean, factor = self.laplace
        if mean.size > SAMPLING.most_guided_parameters:
            return None
        valley, covariance = self.valley or (Valley.straight(mean.size), factor @ factor.T)
        return Guide.about(mean, covariance, valley, self.lower, self.upper)

    def log_prob(self, points: Array) -> Array:
        """Return ln p at each row of `points`: -inf beyond the bounds, and NaN if a solve fails.

        Points beyond the bounds cost nothing and would unbalance the ranks' batches, so they are
        not sent. The others are ordered so that each rank gets both near and far ones.
        """
        inside = np.flatnonzero(((points >= self.lower) & (points <= self.upper)).all(axis=1))
        order = inside[interleaved(self.laplace.distance_squared(points[inside]))]
        values = np.full(len(points), -np.inf)
        values[order] = self.evaluate(points[order])
        return values


class _Rejecting:
    """The log-probability that emcee sees: a point whose solve fails gets -inf, and is counted."""

    def __init__(self, target: Target, failed: int) -> None:
        self._target, self.failed = target, failed
        self._known: dict[bytes, Array] = {}

    def prepare(self, batches: list[Array]) -> None:
        """Evaluate the points of several later calls at once."""
        if batches:
            values = np.split(self._target.log_prob(np.concatenate(batches)), len(batches))
            self._known = {
                points.tobytes(): part for points, part in zip(batches, values, strict=True)
            }

    def __call__(self, points: Array) -> Array:
        values = self._known.pop(points.tobytes(), None)
        values = self._target.log_prob(points) if values is None else values
        self.failed += int(np.isnan(values).sum())
        return np.where(np.isnan(values), -np.inf, values)


def empty_trace(walkers: int, parameters: int, *seeds: int) -> Trace:
    """Return a chain that has not started. All its randomness comes from `seeds`."""
    random = np.random.RandomState(np.random.MT19937(np.random.SeedSequence(seeds)))
    return Trace(
        samples=np.empty((0, walkers, parameters)),
        log_prob=np.empty((0, walkers)),
        move=np.empty(0, np.uint8),
        accepted=np.zeros(walkers),
        random_state=random.get_state(),  # type: ignore[arg-type]
    )


def extend(
    trace: Trace,
    target: Target,
    moves: str = "mixed",
    may_end: Callable[[int], bool] = lambda _: False,
) -> Iterator[Trace]:
    """Yield the chain after each further step, without end. A yielded trace never changes.

    `may_end(steps)` says whether the caller might stop at that length. No proposal is evaluated
    ahead beyond such a length, so no work is wasted.
    """
    steps, walkers, n = trace.samples.shape
    guide = target.guide() if moves == "guided" else None
    mixed = None if moves == "stretch" else MixedMove(target.laplace, guide)
    move = mixed or emcee.moves.StretchMove()
    counted = _Rejecting(target, trace.failed)
    if steps:
        state = emcee.State(trace.samples[-1], trace.log_prob[-1], random_state=trace.random_state)
    else:
        state = _starting_state(target, counted, walkers, trace.random_state)
    states, first, foreseen = _states(state, move, counted), steps, steps
    columns = [trace.samples, trace.log_prob, trace.move]
    while True:
        if mixed:
            mixed.learn(trace)
            if target.ranks > 1 and foreseen == steps:
                # A run's first steps come singly, so that it soon has some to show and to save.
                limit = min(mixed.next_tuning, max(2 * steps - first, steps + 1))
                last = next(filter(may_end, range(steps + 1, limit)), limit)
                batches, further = _drawn_ahead(
                    state, mixed, last - steps, _PROPOSALS_AHEAD * target.ranks
                )
                counted.prepare(batches)
                foreseen += further
        before, state = state.coords.copy(), next(states)
        if steps == len(columns[0]):
            columns = [_with_room(column) for column in columns]
        row = state.coords, state.log_prob, mixed.last if mixed else STRETCH
        for column, value in zip(columns, row, strict=True):
            column[steps] = value
        steps += 1
        accepted = trace.accepted + (state.coords != before).any(axis=1)
        samples, log_prob, moved = (column[:steps] for column in columns)
        trace = Trace(samples, log_prob, moved, accepted, state.random_state, counted.failed)
        yield trace


def _states(state: emcee.State, move: Move, log_prob: Callable[[Array], Array]) -> Iterator[Any]:
    sampler = emcee.EnsembleSampler(*state.coords.shape, log_prob, moves=move, vectorize=True)
    sampler.log_prob_fn = log_prob  # emcee's wrapper prints a traceback for a clean stop
    return sampler.sample(state, iterations=None, store=False, skip_initial_state_check=True)


def _drawn_ahead(
    state: emcee.State, move: MixedMove, most: int, enough: int
) -> tuple[list[Array], int]:
    """Return the independence proposals of up to `most` further steps, and the steps covered.

    Neither the proposals nor the use of random numbers depend on the walkers. So a rehearsal on a
    copy of the generator, in which everything is rejected, finds them and leaves the chain as it
    would be. It ends early once it has `enough` points.
    """
    batches: list[Array] = []

    def note(points: Array) -> Array:
        if move.last == INDEPENDENT:
            batches.append(points)
        return np.full(len(points), -np.inf)

    move.independent.rehearsing = True
    for covered, _ in enumerate(_states(state, move, note), start=1):
        if covered == most or len(batches) * len(state.coords) >= enough:
            break
    move.independent.rehearsing = False
    return batches, covered


def _with_room(column: Array) -> Array:
    larger = np.empty((2 * len(column) + 16, *column.shape[1:]), column.dtype)
    larger[: len(column)] = column
    return larger


def _starting_state(
    target: Target, counted: _Rejecting, walkers: int, random_state: tuple
) -> emcee.State:
    """Draw the walkers' first positions from the Gaussian about the best fit.

    A draw whose posterior is zero is repeated, and after many tries from a narrower Gaussian.
    """
    random = np.random.RandomState()
    random.set_state(random_state)
    mean, factor = target.laplace
    points, log_prob = np.empty((walkers, len(mean))), np.full(walkers, -np.inf)
    for attempt in range(60):
        waiting = np.isinf(log_prob)
        spread = 0.8 ** max(0, attempt - 20)
        draws = mean + spread * random.randn(waiting.sum(), len(mean)) @ factor.T
        if attempt >= 10:  # a best fit in a corner of many bounds is rarely hit by chance
            draws = np.where(draws < target.lower, 2 * target.lower - draws, draws)
            draws = np.where(draws > target.upper, 2 * target.upper - draws, draws)
        points[waiting], log_prob[waiting] = draws, counted(draws)
        if np.isfinite(log_prob).all():
            return emcee.State(points, log_prob, random_state=random.get_state())
        if counted.failed > _MOST_FAILED_STARTS * walkers:
            break
    cause = f"{counted.failed} solves failed" if counted.failed else "the posterior is 0"
    raise SolveError(f"not every walker can start near the best fit {mean.tolist()}: {cause}")
