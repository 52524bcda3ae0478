"""The density that independence moves draw from: Student's t about one or two Gaussian fits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array

_DEGREES = (40.0, 4.0)  # nearly Gaussian, and heavy-tailed
# Of the Laplace fit's two t distributions, then of the fit to the samples. Samples understate
# the tails that they have not reached yet, so the last, heavy one always has a good share.
_LEAST_WEIGHTS = np.array([0.01, 0.02, 0.02, 0.2])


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
        return cls((laplace,), np.array([0.7, 0.3]))

    @classmethod
    def fitted(cls, laplace: Gaussian, first: Array, second: Array) -> "Mixture":
        """The Laplace fit and a Gaussian fit to two sets of samples, weighted by how well they do.

        Each set judges the fit to the other, so a noisy fit gets little weight.
        """
        sets = (first, second)
        if any(len(np.unique(points[:, 0])) < 2 * points.shape[1] + 2 for points in sets):
            return cls.about(laplace)
        held_out = [_log_densities((laplace, _fit(a)), b) for a, b in (sets, sets[::-1])]
        weights = _best_weights(np.concatenate(held_out, axis=1))
        return cls((laplace, _fit(np.concatenate(sets))), weights)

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


def _log_densities(gaussians: tuple[Gaussian, ...], points: Array) -> Array:
    """One row for each t distribution."""
    n, rows = points.shape[1], []
    for gaussian in gaussians:
        r2 = gaussian.distance_squared(points)
        log_volume = np.log(np.diag(gaussian.factor)).sum()
        for nu in _DEGREES:
            norm = math.lgamma((nu + n) / 2) - math.lgamma(nu / 2) - n / 2 * math.log(nu * math.pi)
            rows.append(norm - log_volume - (nu + n) / 2 * np.log1p(r2 / nu))
    return np.array(rows)


def _best_weights(log_densities: Array) -> Array:
    """Expectation-maximisation, with a floor that keeps every component in use."""
    densities = np.exp(log_densities - log_densities.max(axis=0))
    weights = np.full(len(densities), 1 / len(densities))
    for _ in range(30):
        weights *= (densities / (weights @ densities)).mean(axis=1)
    return _LEAST_WEIGHTS + (1 - _LEAST_WEIGHTS.sum()) * weights
