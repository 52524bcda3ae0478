"""Adaptive importance sampling (Cornuet et al. 2012) of a density near the unit Gaussian."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from slit_hpc.model.arrays import Array

_PAIRS = 32  # of opposite draws in a round
_DEGREES_OF_FREEDOM = 5  # of the Student's t that is drawn from
_PROPOSAL_INERTIA = 20  # the effective draws that the last proposal counts for in the next


class Draws(NamedTuple):
    """All the draws of the rounds so far, with their importance weights."""

    points: Array  # (draws, n)
    values: Array  # the target's log-density at each point
    proposed: Array  # the log-density of the mixture of all proposals there, up to a constant
    weights: Array  # capped, and with a sum of 1

    def log_integral(self) -> tuple[float, float]:
        """The logarithm of the target density's integral, and its standard error."""
        n, ratios = self.points.shape[1], self.values - self.proposed
        constant = math.lgamma((_DEGREES_OF_FREEDOM + n) / 2) - math.lgamma(_DEGREES_OF_FREEDOM / 2)
        constant -= n / 2 * math.log(_DEGREES_OF_FREEDOM * math.pi)
        pairs = special.softmax(ratios).reshape(-1, 2, _PAIRS).sum(axis=1)
        error = pairs.std(ddof=1) * math.sqrt(pairs.size)
        return float(special.logsumexp(ratios) - math.log(2 * _PAIRS) - constant), float(error)


def in_rounds(
    log_density: Callable[[Array], Sequence[float]], n: int, rounds: int, seed: int = 0
) -> Iterator[Draws]:
    """Sample an n-dimensional density, and yield all the draws so far after each round.

    `log_density` takes a row for each point. Each round draws from a Student's t that is fitted to
    the weighted draws before it. Until some draw has a finite density, nothing is yielded and the
    proposal shrinks.
    """
    points, values, proposals = np.empty((0, n)), np.empty(0), []
    mean, covariance = np.zeros(n), np.eye(n)
    for _, draws in zip(range(rounds), _student_draws(n, seed), strict=False):
        proposals.append((mean, np.linalg.cholesky(covariance)))
        new = mean + draws @ proposals[-1][1].T
        points, values = np.vstack([points, new]), np.append(values, log_density(new))
        if not np.isfinite(values).any():
            covariance = covariance / 4
            continue
        proposed = special.logsumexp([_log_student(points, *p) for p in proposals], axis=0)
        yield Draws(points, values, proposed, weights := capped_weights(values - proposed))
        centre, trust = weights @ points, 1 / (1 + _PROPOSAL_INERTIA * weights @ weights)
        measured = (points.T * weights) @ points - np.outer(centre, centre)
        mean, covariance = (
            trust * centre + (1 - trust) * mean,
            trust * measured + (1 - trust) * covariance,
        )


def capped_weights(logarithms: Array) -> Array:
    """Weights with a sum of 1 from their logarithms, capped so that no few draws dominate.

    The cap is 1 / √N of the total for N draws (Ionides 2008).
    """
    weights = np.minimum(special.softmax(logarithms), logarithms.size**-0.5)
    return weights / weights.sum()


def _student_draws(n: int, seed: int) -> Iterator[Array]:
    """Yield batches of draws from an n-dimensional Student's t, with little sampling noise.

    They come in opposite pairs, whose directions are orthogonal in sets and whose lengths are
    stratified.
    """
    rng = np.random.default_rng(seed)
    while True:
        bases = [np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(0, _PAIRS, n)]
        shares = (rng.permutation(_PAIRS) + rng.random(_PAIRS)) / _PAIRS
        half = (
            np.vstack(bases)[:_PAIRS]
            * np.sqrt(n * special.fdtri(n, _DEGREES_OF_FREEDOM, shares))[:, None]
        )
        yield np.vstack([half, -half])


def _log_student(points: Array, mean: Array, factor: Array) -> Array:
    """The log-density of Student's t with that mean and Cholesky factor, up to a constant."""
    squared = np.square(np.linalg.solve(factor, (points - mean).T)).sum(axis=0)
    return -np.log(np.diag(factor)).sum() - (_DEGREES_OF_FREEDOM + mean.size) / 2 * np.log1p(
        squared / _DEGREES_OF_FREEDOM
    )
