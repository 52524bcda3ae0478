"""The density that independence moves draw from: Student's t about a few Gaussian fits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array

_DEGREES = (40.0, 4.0)  # of freedom, of a nearly Gaussian t distribution and a heavy-tailed one
_TAIL_SHARES = np.array([0.7, 0.3])  # the weights of the two, until samples have judged them
# The least weights of the two t distributions about the Laplace fit, and then of the two about the
# samples. Samples understate the tails that they have not reached yet, so the last, heavy-tailed
# one always has a good share.
_LEAST_WEIGHTS = np.array([0.01, 0.02, 0.02, 0.2])
_MOST_PIECES = 5  # Gaussians that are laid along a curved valley
_EM_ROUNDS = 12  # of expectation-maximisation, which fits those pieces
_SAMPLES_PER_PIECE = 20  # distinct samples that a piece needs for each parameter, in each set


class Gaussian(NamedTuple):
    """A multivariate Gaussian, held as its mean and the lower Cholesky factor of its covariance."""

    mean: Array
    factor: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Gaussian":
        """Build one from a covariance. A variance that is zero or negative becomes a small one."""
        sd = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        correlation = (vectors * np.maximum(values, 1e-10)) @ vectors.T
        return cls(mean, sd[:, None] * np.linalg.cholesky(correlation))

    def distance_squared(self, points: Array) -> Array:
        """Return the squared Mahalanobis distance of each row of `points` from the mean."""
        whitened = (points - self.mean) @ np.linalg.inv(self.factor).T
        return np.einsum("ij,ij->i", whitened, whitened)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of Student's t distributions, with a light and a heavy one for each Gaussian."""

    gaussians: tuple[Gaussian, ...]
    weights: Array

    @classmethod
    def about(cls, laplace: Gaussian) -> "Mixture":
        """Return the proposal that the Laplace fit suggests, before there are any samples."""
        return cls((laplace,), _TAIL_SHARES)

    @classmethod
    def fitted(cls, laplace: Gaussian, first: Array, second: Array) -> "Mixture":
        """Mix the Laplace fit with a Gaussian fit to two sets of samples, by how well each does.

        Each set judges the fit to the other, so a noisy fit gets little weight. If there are many
        samples, they are also fitted in several pieces, which follow a curved valley.
        """
        sets, n = (first, second), first.shape[1]
        distinct = min(len(np.unique(points[:, 0])) for points in sets)
        if distinct < 2 * n + 2:
            return cls.about(laplace)
        both, turns = np.concatenate(sets), (sets, sets[::-1])
        held_out = [_log_densities((laplace, _fit(a)), b) for a, b in turns]
        if (count := min(distinct // (_SAMPLES_PER_PIECE * n), _MOST_PIECES)) < 2:
            return cls((laplace, _fit(both)), _best_weights(np.hstack(held_out)))
        in_pieces = np.hstack([_pieces(a, count, laplace).log_density(b) for a, b in turns])
        *weights, share = _best_weights(np.vstack([np.hstack(held_out), in_pieces]))
        pieces = _pieces(both, count, laplace)
        gaussians = laplace, _fit(both), *pieces.gaussians
        return cls(gaussians, np.append(weights, share * pieces.weights))

    def draw(self, count: int, random: np.random.RandomState) -> Array:
        """Return draws of shape (count, parameters)."""
        edges = np.cumsum(self.weights[:-1])
        which, tail = np.divmod(np.searchsorted(edges, random.rand(count)), len(_DEGREES))
        degrees = np.take(_DEGREES, tail)
        points = random.randn(count, len(self.gaussians[0].mean))
        points *= np.sqrt(degrees / random.chisquare(degrees))[:, None]
        for index, (mean, factor) in enumerate(self.gaussians):
            points[which == index] = mean + points[which == index] @ factor.T
        return points

    def log_density(self, points: Array) -> Array:
        """Return the normalised log-density at each row of `points`."""
        terms = _log_densities(self.gaussians, points)
        top = terms.max(axis=0)
        return top + np.log(self.weights @ np.exp(terms - top))


def _fit(points: Array) -> Gaussian:
    return Gaussian.of(points.mean(axis=0), np.atleast_2d(np.cov(points, rowvar=False)))


def _pieces(points: Array, count: int, laplace: Gaussian) -> Mixture:
    """Fit `count` Gaussians that follow each other along the posterior's valley.

    A valley that is longer than the Laplace fit says is also more bent, so its length may lie along
    either of the two widest axes. Both are tried.
    """
    white = np.linalg.solve(laplace.factor, (points - laplace.mean).T)
    axes = np.linalg.eigh(np.atleast_2d(np.cov(white)))[1].T[-2:]
    fits = (_sliced(points, count, along) for along in axes @ white)
    return max(fits, key=lambda fit: fit.log_density(points).mean())


def _sliced(points: Array, count: int, along: Array) -> Mixture:
    """Fit `count` Gaussians by expectation-maximisation, starting from equal slices of `along`."""
    slices = np.argsort(np.argsort(along)) * count // len(points)
    shares = np.eye(count)[:, slices]
    for _ in range(_EM_ROUNDS):
        sizes = shares.sum(axis=1) + np.finfo(float).eps
        means = shares @ points / sizes[:, None]
        apart = points - means[:, None]
        scatters = (apart * shares[..., None]).swapaxes(1, 2) @ apart
        # A walker that rests repeats one point, on which a piece alone would collapse.
        pooled, prior = scatters.sum(axis=0) / len(points), _SAMPLES_PER_PIECE * points.shape[1] / 2
        covariances = (scatters + prior * pooled) / (sizes + prior)[:, None, None]
        gaussians = tuple(map(Gaussian.of, means, covariances))
        terms = _log_densities(gaussians, points, _DEGREES[:1]) + np.log(sizes)[:, None]
        shares = np.exp(terms - terms.max(axis=0))
        shares /= shares.sum(axis=0)
    weights = np.outer(np.sqrt(sizes), _TAIL_SHARES).ravel()  # the valley's ends are undersampled
    return Mixture(gaussians, weights / weights.sum())


def _log_densities(
    gaussians: tuple[Gaussian, ...], points: Array, degrees: tuple[float, ...] = _DEGREES
) -> Array:
    """Return the log-density of each t distribution at each point, as (distributions, points)."""
    n, rows = points.shape[1], []
    for gaussian in gaussians:
        r2 = gaussian.distance_squared(points)
        log_volume = np.log(np.diag(gaussian.factor)).sum()
        for nu in degrees:
            norm = math.lgamma((nu + n) / 2) - math.lgamma(nu / 2) - n / 2 * math.log(nu * math.pi)
            rows.append(norm - log_volume - (nu + n) / 2 * np.log1p(r2 / nu))
    return np.array(rows)


def _best_weights(log_densities: Array) -> Array:
    """Fit a mixture's weights by expectation-maximisation, with a floor that keeps each in use."""
    densities = np.exp(log_densities - log_densities.max(axis=0))
    weights = np.full(len(densities), 1 / len(densities))
    for _ in range(30):
        weights *= (densities / (weights @ densities)).mean(axis=1)
    least = np.pad(_LEAST_WEIGHTS, (0, len(weights) - len(_LEAST_WEIGHTS)))
    return least + (1 - least.sum()) * weights
