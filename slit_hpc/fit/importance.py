"""Adaptive importance sampling (Cornuet et al. 2012) of a density near the unit Gaussian."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from slit_hpc.model.arrays import Array

_PAIRS = 32  # of opposite draws in a round
_DEGREES = 5  # of Student's t
_INERTIA = 20  # effective draws that the last proposal counts for


class Draws(NamedTuple):
    """All of them so far."""

    points: Array
    values: Array  # of the log-density
    proposed: Array  # the log-density that they were drawn from, up to a constant
    weights: Array  # of unit sum

    def log_integral(self) -> tuple[float, float]:
        """Of the density, with its standard error."""
        n, ratios = self.points.shape[1], self.values - self.proposed
        constant = math.lgamma((_DEGREES + n) / 2) - math.lgamma(_DEGREES / 2)
        constant -= n / 2 * math.log(_DEGREES * math.pi)
        pairs = special.softmax(ratios).reshape(-1, 2, _PAIRS).sum(axis=1)
        error = pairs.std(ddof=1) * math.sqrt(pairs.size)
        return float(special.logsumexp(ratios) - math.log(2 * _PAIRS) - constant), float(error)


def in_rounds(
    log_density: Callable[[Array], Sequence[float]], n: int, rounds: int, seed: int = 0
) -> Iterator[Draws]:
    """After each of so many rounds, from the first that meets the density."""
    points, values, proposals = np.empty((0, n)), np.empty(0), []
    mean, spread = np.zeros(n), np.eye(n)
    for _, draws in zip(range(rounds), _student_draws(n, seed), strict=False):
        proposals.append((mean, np.linalg.cholesky(spread)))
        new = mean + draws @ proposals[-1][1].T
        points, values = np.vstack([points, new]), np.append(values, log_density(new))
        if not np.isfinite(values).any():
            spread = spread / 4
            continue
        proposed = special.logsumexp([_log_student(points, *p) for p in proposals], axis=0)
        yield Draws(points, values, proposed, weights := capped_weights(values - proposed))
        centre, trust = weights @ points, 1 / (1 + _INERTIA * weights @ weights)
        found = (points.T * weights) @ points - np.outer(centre, centre)
        mean, spread = trust * centre + (1 - trust) * mean, trust * found + (1 - trust) * spread


def capped_weights(logarithms: Array) -> Array:
    """After Ionides (2008)."""
    weights = np.minimum(special.softmax(logarithms), logarithms.size**-0.5)
    return weights / weights.sum()


def _student_draws(n: int, seed: int) -> Iterator[Array]:
    """Opposite pairs, whose directions are orthogonal in sets and whose lengths are stratified."""
    rng = np.random.default_rng(seed)
    while True:
        bases = [np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(0, _PAIRS, n)]
        shares = (rng.permutation(_PAIRS) + rng.random(_PAIRS)) / _PAIRS
        half = np.vstack(bases)[:_PAIRS] * np.sqrt(n * special.fdtri(n, _DEGREES, shares))[:, None]
        yield np.vstack([half, -half])


def _log_student(points: Array, mean: Array, factor: Array) -> Array:
    squared = np.square(np.linalg.solve(factor, (points - mean).T)).sum(axis=0)
    return -np.log(np.diag(factor)).sum() - (_DEGREES + mean.size) / 2 * np.log1p(
        squared / _DEGREES
    )
