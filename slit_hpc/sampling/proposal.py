"""The density that independence moves draw from: Student's t about a few Gaussian fits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array

_DEGREES = (40.0, 4.0)  # nearly Gaussian, and heavy-tailed
_TAIL_SHARES = np.array([0.7, 0.3])  # of those two, where no samples have judged them
# Of the Laplace fit's two t distributions, then of the fit to the samples. Samples understate
# the tails that they have not reached yet, so the last, heavy one always has a good share.
_LEAST_WEIGHTS = np.array([0.01, 0.02, 0.02, 0.2])
_MOST_PIECES, _EM_ROUNDS = 5, 12
_PER_PIECE = 20  # distinct samples for each parameter, in each set


class Gaussian(NamedTuple):
    """A mean, and the Cholesky factor of a covariance."""

    mean: Array
    factor: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Gaussian":
        """Directions with no spread, or a negative one by rounding, get a small one."""
        sd = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        correlation = (vectors * np.maximum(values, 1e-10)) @ vectors.T
        return cls(mean, sd[:, None] * np.linalg.cholesky(correlation))

    def distance_squared(self, points: Array) -> Array:
        whitened = (points - self.mean) @ np.linalg.inv(self.factor).T
        return np.einsum("ij,ij->i", whitened, whitened)


@dataclass(frozen=True, eq=False)
class Mixture:
    """For each Gaussian, one t distribution with each of `_DEGREES`."""

    gaussians: tuple[Gaussian, ...]
    weights: Array

    @classmethod
    def about(cls, laplace: Gaussian) -> "Mixture":
        """The proposal before there are any samples."""
        return cls((laplace,), _TAIL_SHARES)

    @classmethod
    def fitted(cls, laplace: Gaussian, first: Array, second: Array) -> "Mixture":
        """The Laplace fit and a Gaussian fit to two sets of samples, weighted by how well they do.

        Each set judges the fit to the other, so a noisy fit gets little weight. Many samples also
        get a fit in pieces, which follows a curved valley.
        """
        sets, n = (first, second), first.shape[1]
        distinct = min(len(np.unique(points[:, 0])) for points in sets)
        if distinct < 2 * n + 2:
            return cls.about(laplace)
        both, turns = np.concatenate(sets), (sets, sets[::-1])
        held_out = [_log_densities((laplace, _fit(a)), b) for a, b in turns]
        if (count := min(distinct // (_PER_PIECE * n), _MOST_PIECES)) < 2:
            return cls((laplace, _fit(both)), _best_weights(np.hstack(held_out)))
        in_pieces = np.hstack([_pieces(a, count, laplace).log_density(b) for a, b in turns])
        *weights, share = _best_weights(np.vstack([np.hstack(held_out), in_pieces]))
        pieces = _pieces(both, count, laplace)
        gaussians = laplace, _fit(both), *pieces.gaussians
        return cls(gaussians, np.append(weights, share * pieces.weights))

    def draw(self, count: int, random: np.random.RandomState) -> Array:
        edges = np.cumsum(self.weights[:-1])
        which, tail = np.divmod(np.searchsorted(edges, random.rand(count)), len(_DEGREES))
        degrees = np.take(_DEGREES, tail)
        points = random.randn(count, len(self.gaussians[0].mean))
        points *= np.sqrt(degrees / random.chisquare(degrees))[:, None]
        for index, (mean, factor) in enumerate(self.gaussians):
            points[which == index] = mean + points[which == index] @ factor.T
        return points

    def log_density(self, points: Array) -> Array:
        terms = _log_densities(self.gaussians, points)
        top = terms.max(axis=0)
        return top + np.log(self.weights @ np.exp(terms - top))


def _fit(points: Array) -> Gaussian:
    return Gaussian.of(points.mean(axis=0), np.atleast_2d(np.cov(points, rowvar=False)))


def _pieces(points: Array, count: int, laplace: Gaussian) -> Mixture:
    """A valley that is longer than `laplace` says also sags more, so two axes are tried."""
    white = np.linalg.solve(laplace.factor, (points - laplace.mean).T)
    axes = np.linalg.eigh(np.atleast_2d(np.cov(white)))[1].T[-2:]
    fits = (_sliced(points, count, along) for along in axes @ white)
    return max(fits, key=lambda fit: fit.log_density(points).mean())


def _sliced(points: Array, count: int, along: Array) -> Mixture:
    """By expectation-maximisation, from equal slices in the coordinate `along`."""
    slices = np.argsort(np.argsort(along)) * count // len(points)
    shares = np.eye(count)[:, slices]
    for _ in range(_EM_ROUNDS):
        sizes = shares.sum(axis=1) + np.finfo(float).eps
        means = shares @ points / sizes[:, None]
        apart = points - means[:, None]
        scatters = (apart * shares[..., None]).swapaxes(1, 2) @ apart
        # A walker that rests repeats one point, on which a piece alone would collapse.
        pooled, prior = scatters.sum(axis=0) / len(points), _PER_PIECE * points.shape[1] / 2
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
    """One row for each t distribution."""
    n, rows = points.shape[1], []
    for gaussian in gaussians:
        r2 = gaussian.distance_squared(points)
        log_volume = np.log(np.diag(gaussian.factor)).sum()
        for nu in degrees:
            norm = math.lgamma((nu + n) / 2) - math.lgamma(nu / 2) - n / 2 * math.log(nu * math.pi)
            rows.append(norm - log_volume - (nu + n) / 2 * np.log1p(r2 / nu))
    return np.array(rows)


def _best_weights(log_densities: Array) -> Array:
    """Expectation-maximisation, with a floor that keeps every component in use."""
    densities = np.exp(log_densities - log_densities.max(axis=0))
    weights = np.full(len(densities), 1 / len(densities))
    for _ in range(30):
        weights *= (densities / (weights @ densities)).mean(axis=1)
    least = np.pad(_LEAST_WEIGHTS, (0, len(weights) - len(_LEAST_WEIGHTS)))
    return least + (1 - least.sum()) * weights
