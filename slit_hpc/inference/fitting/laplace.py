"""The errors of the best fit: Laplace's, corrected for the posterior's shape.

Faint arcs leave a curved valley of lenses, which is longer than the curvature at its bottom says.
So the mean square of θ - θ₀ is measured by adaptive importance sampling (Cornuet et al. 2012).
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from slit_hpc.errors import SolveError
from slit_hpc.model.arrays import Array
from slit_hpc.model.parameters import ParameterSpace

_PAIRS, _ROUNDS = 32, 16  # of opposite draws in a round, and rounds at most
_DEGREES = 5  # of Student's t
_GAUSSIAN = 0.2  # rms in ln L, by which a posterior may depart from Laplace's and count as such
_ENOUGH, _TOO_FEW = 250, 25  # effective draws
_INERTIA = 20  # effective draws that the last proposal counts for


def covariance(
    log_posterior: Callable[[Array], float],
    space: ParameterSpace,
    best: Array,
    hessian: Array,
    *,
    brief: bool = False,
) -> tuple[Array, str]:
    """The covariance about `best`, and the reason to doubt it, if there is one.

    `brief` allows one round of draws.
    """
    axes = np.linalg.cholesky(np.linalg.inv(hessian)).T
    failures: list[SolveError] = []

    def log_density(z: Array) -> float:
        try:
            return log_posterior(best + z @ axes)
        except SolveError as error:
            failures.append(error)
            return -np.inf

    moments, effective = _second_moments(log_density, best.size, 1 if brief else _ROUNDS)
    result, doubt = axes.T @ moments @ axes, ""
    near = np.minimum(best - space.lower, space.upper - best) <= np.sqrt(np.diag(result))
    if near.any():
        doubt = f"{space.names[near.argmax()]} lies within 1 sigma of a bound"
    elif failures:
        doubt = f"a solve near the best fit failed ({failures[0]})"
    elif effective < _TOO_FEW:
        doubt = f"the posterior is no Gaussian, and only {effective:.0f} draws from it counted"
    return (result + result.T) / 2, doubt


def _second_moments(
    log_density: Callable[[Array], float], n: int, rounds: int
) -> tuple[Array, float]:
    """Of a density that is roughly the unit Gaussian, with the effective number of draws."""
    points, values, proposals = np.empty((0, n)), np.empty(0), []
    mean, spread, moments, effective = np.zeros(n), np.eye(n), np.eye(n), 0.0
    for _, draws in zip(range(rounds), _student_draws(n), strict=False):
        proposals.append((mean, np.linalg.cholesky(spread)))
        new = mean + draws @ proposals[-1][1].T
        points, values = np.vstack([points, new]), np.append(values, list(map(log_density, new)))
        if not np.isfinite(values).any():
            spread = spread / 4
            continue
        proposed = special.logsumexp([_log_student(points, *p) for p in proposals], axis=0)
        if len(proposals) == 1 and _is_gaussian(points, values, proposed):
            return np.eye(n), np.inf
        weights = special.softmax(values - proposed)
        weights = np.minimum(weights, len(weights) ** -0.5)  # Ionides (2008)
        weights /= weights.sum()
        effective = float(1 / (weights @ weights))
        trust, found, centre = (
            effective / (effective + _INERTIA),
            (points.T * weights) @ points,
            weights @ points,
        )
        moments = found + (np.eye(n) - found) * n / (effective + n)
        spread = trust * (found - np.outer(centre, centre)) + (1 - trust) * spread
        mean = trust * centre + (1 - trust) * mean
        if effective > _ENOUGH:
            break
    return moments, effective


def _is_gaussian(points: Array, values: Array, proposed: Array) -> bool:
    if not np.isfinite(values).all():
        return False
    expected = -np.square(points).sum(axis=1) / 2
    weights, misses = special.softmax(expected - proposed), values - expected
    return bool(weights @ (misses - weights @ misses) ** 2 < _GAUSSIAN**2)


def _student_draws(n: int) -> Iterator[Array]:
    """Opposite pairs, whose directions are orthogonal in sets and whose lengths are stratified."""
    rng = np.random.default_rng(0)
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
