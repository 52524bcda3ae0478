"""emcee moves that use what the pilot fit, and then the chain itself, knows of the posterior.

Each step is one of two Metropolis-Hastings moves: independent draws, or differential evolution. The
job's `moves` chooses the density of the draws, which is that of `guide.py` for "guided" and that of
`proposal.py` for "mixed". "stretch" uses emcee's stretch move in place of both.
"""

import math
from collections import deque
from typing import Any

import numpy as np
from emcee import State
from emcee.moves import Move

from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Trace
from slit_hpc.sampling.guide import Guide
from slit_hpc.sampling.proposal import Gaussian, Mixture

INDEPENDENT, DIFFERENTIAL, STRETCH = range(3)  # as the chain file records them


_FIRST_TUNING, _FIRST_GUIDED_TUNING = 8, 3  # steps after which the moves are first tuned
_TUNING_GROWTH = 1.4  # the factor by which the chain grows between two tunings
_MOST_FITTED = 20_000  # samples that one tuning reads
_STEP_SCALES = np.array([1.0] * 8 + [0.3, 0.1])  # short steps cross rough or curved surfaces
_OPTIMAL_STEP = 2.38  # the best scale of a step in a Gaussian (Roberts & Rosenthal 2001)
_JITTER = 0.1  # the relative scatter of that scale
# A sample is not fitted if its ln p is below the median by the margin plus so many √parameters.
_OUTLIER_MARGIN, _OUTLIER_WIDTHS = 10, 3
_RECENT_STEPS = 200  # over which the two moves are compared
_LEAST_SHARE, _EVEN_SHARE, _MOST_SHARE = 0.15, 0.5, 0.8  # of steps that are independence moves
_GUIDED_SHARE = 0.97  # the largest share of independence moves while a guide fits
# If only independence moves were made, they stay favoured above this mean squared jump, in units
# of the posterior's variance.
_GOOD_JUMP = 0.2


class IndependenceMove(Move):
    """A move in which every walker at once proposes a fresh draw from `density`.

    The master's time limits a large pool, so no point is drawn twice, and no density is computed
    twice. While `rehearsing` is set, the move only records its draws, for later steps to use.
    """

    def __init__(self, density: Mixture | Guide) -> None:
        self.density, self.rehearsing = density, False
        self._ahead: deque[tuple[Array, Any]] = deque()  # draws, and the generator after each
        self._known: tuple[Array, Array] | None = None  # the walkers, and their log-densities

    def propose(self, model: Any, state: State) -> tuple[State, Array]:
        walkers = len(state.coords)
        proposed = self._drawn(walkers, model.random)
        log_prob, (old, new) = model.log_prob_fn(proposed), np.zeros((2, walkers))
        if not self.rehearsing:
            possible = log_prob > -np.inf
            old, new[possible] = (
                self._at(state.coords),
                self.density.log_density(proposed[possible]),
            )
        accepted = _metropolis(model, state, np.arange(walkers), proposed, log_prob, old - new)
        if not self.rehearsing:
            self._known = state.coords.copy(), np.where(accepted, new, old)
        return state, accepted

    def _drawn(self, count: int, random: np.random.RandomState) -> Array:
        if self._ahead and not self.rehearsing:
            points, after = self._ahead.popleft()
            random.set_state(after)
            return points
        points = self.density.draw(count, random)
        if self.rehearsing:
            self._ahead.append((points, random.get_state()))
        return points

    def _at(self, coords: Array) -> Array:
        if not self._known:
            return self.density.log_density(coords)
        before, values = self._known
        if (moved := (before != coords).any(axis=1)).any():
            values[moved] = self.density.log_density(coords[moved])
        return values


class DifferentialMove(Move):
    """Differential evolution (ter Braak 2006): step along the difference of two other walkers.

    emcee's own DEMove lists every pair of walkers, and loops over walkers in Python; both
    would hold up the master of a large pool.
    """

    def propose(self, model: Any, state: State) -> tuple[State, Array]:
        random, (walkers, n) = model.random, state.coords.shape
        halves = np.array_split(random.permutation(walkers), 2)
        accepted = np.zeros(walkers, bool)
        for moving, resting in (halves, halves[::-1]):
            count, others = len(moving), len(resting)
            first = random.randint(others, size=count)
            second = (first + random.randint(1, others, size=count)) % others
            scale = _STEP_SCALES[random.randint(len(_STEP_SCALES), size=count)]
            gamma = scale * _OPTIMAL_STEP / math.sqrt(2 * n) * (1 + _JITTER * random.randn(count))
            difference = state.coords[resting[first]] - state.coords[resting[second]]
            proposed = state.coords[moving] + gamma[:, None] * difference
            log_prob = model.log_prob_fn(proposed)
            accepted[moving] = _metropolis(model, state, moving, proposed, log_prob, 0.0)
        return state, accepted


def _metropolis(
    model: Any,
    state: State,
    moving: Array,
    proposed: Array,
    log_prob: Array,
    log_ratio: Array | float,
) -> Array:
    """Accept or reject each proposal, update `state`, and return which were accepted.

    `moving` holds the walkers' indices, and `log_ratio` is ln q(old | new) - ln q(new | old).
    """
    gain = log_prob - state.log_prob[moving] + log_ratio
    accepted = gain > -model.random.standard_exponential(len(moving))
    state.coords[moving[accepted]] = proposed[accepted]
    state.log_prob[moving[accepted]] = log_prob[accepted]
    return accepted


class MixedMove(Move):
    """A move that is either an independence move or a differential one, tuned on the chain so far.

    Tuning happens at fixed, ever rarer steps, and reads nothing but the stored chain. Between those
    steps the move is an exact Metropolis-Hastings one, and a resumed run repeats it.
    """

    def __init__(self, laplace: Gaussian, guide: Guide | None = None) -> None:
        """With a `guide`, the independence moves draw from that for as long as it fits."""
        self.last = INDEPENDENT
        self._laplace, self._guide = laplace, guide
        self.independent = IndependenceMove(guide or Mixture.about(laplace))
        self._differential = DifferentialMove()
        self._share = _GUIDED_SHARE if guide else _EVEN_SHARE
        self.next_tuning = _FIRST_GUIDED_TUNING if guide else _FIRST_TUNING

    def learn(self, trace: Trace) -> None:
        """Tune the density and the mix of moves on the chain, up to the last tuning step in it."""
        end = 0
        while self.next_tuning <= len(trace.samples):
            end, self.next_tuning = (
                self.next_tuning,
                math.ceil(self.next_tuning * _TUNING_GROWTH),
            )
        if end:
            guide = self._guide and _fit_guide(self._guide, trace, end)
            self.independent = IndependenceMove(guide or _fit_density(self._laplace, trace, end))
            self._share = _independent_share(trace, end, _GUIDED_SHARE if guide else _MOST_SHARE)

    def propose(self, model: Any, state: State) -> tuple[State, Array]:
        independent = model.random.rand() < self._share
        self.last = INDEPENDENT if independent else DIFFERENTIAL
        return (self.independent if independent else self._differential).propose(model, state)


def _fit_guide(guide: Guide, trace: Trace, end: int) -> Guide | None:
    _, walkers, n = trace.samples.shape
    rows = slice(end - 1, None, -math.ceil(end * walkers / _MOST_FITTED))
    return guide.fitted(trace.samples[rows].reshape(-1, n), trace.log_prob[rows].ravel())


def _fit_density(laplace: Gaussian, trace: Trace, end: int) -> Mixture:
    """Fit a mixture to the later half of the first `end` steps, without the outlying samples."""
    _, walkers, n = trace.samples.shape
    rows = slice(end // 2, end, max(1, end // 2 * walkers // _MOST_FITTED))
    samples, log_prob = trace.samples[rows], trace.log_prob[rows]
    typical = log_prob > np.median(log_prob) - _OUTLIER_MARGIN - _OUTLIER_WIDTHS * math.sqrt(n)
    even, odd = (samples[:, i::2][typical[:, i::2]] for i in range(2))
    return Mixture.fitted(laplace, even, odd)


def _independent_share(trace: Trace, end: int, most: float) -> float:
    """Return the share of the coming steps that are to be independence moves, at most `most`.

    It favours the move whose recent steps went further, in units of the posterior's width.
    """
    start = max(1, end // 2, end - _RECENT_STEPS)
    samples = trace.samples[start - 1 : end]
    variance = np.maximum(samples.var(axis=(0, 1)), np.finfo(float).tiny)
    jumps = (np.diff(samples, axis=0) ** 2 / variance).mean(axis=(1, 2))
    independent = trace.move[start:end] == INDEPENDENT
    if not independent.any() or independent.all():
        return most if independent.any() and jumps.mean() > _GOOD_JUMP else _EVEN_SHARE
    far, near = jumps[independent].mean(), jumps[~independent].mean()
    return float(np.clip(far / max(far + near, 1e-300), _LEAST_SHARE, most))
