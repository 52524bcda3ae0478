"""A map that takes a nearly Gaussian density to the unit Gaussian, fitted to values of ln p.

It is triangular (Parno & Marzouk 2018). Each coordinate loses a mean and a scale that are
polynomials in the earlier ones, and then its skew and its tails (Jones & Pewsey 2009). So the map
has an inverse and a Jacobian in closed form. A value of ln p says far more than the place of a
sample does, and a few hundred are enough.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array

# Terms that multiply coordinates use only the first `_BENDING` of them, and always include one of
# the first `_LEADING`.
_LEADING, _BENDING = 3, 8
_CORE_SIGMAS = 2.0  # the distance from the centre at which the tails begin
_CLIPPED_SIGMAS = 6.0  # the distance beyond which no polynomial grows
_TOLERATED_MISS = 0.1  # in ln p, beyond which a miss counts by its size and not by its square
_COEFFICIENT_SD = np.array([0.5, 0.2, 0.05, 0.015, 0.005])  # of the prior, by the term's degree
# In ln p. The tolerated miss grows by `_TOLERATED_MISS` for each such step below typical samples.
_DEPTH_SCALE = 4.0
_MOST_STEPS = 12  # of one fit
_SETTLED_GAIN = 0.005  # a fit ends when a step lowers its cost by less than this share


class _Terms(NamedTuple):
    """The terms of a warp's polynomials. Each is an earlier term times one coordinate."""

    parents: Array  # the index of the product that each one extends
    lasts: Array  # the coordinate that extends it, in rising order, and -1 for the constant
    priors: Array  # shaped like a warp's coefficients, and 0 for those that it lacks


@cache
def _terms(n: int) -> _Terms:
    def wanted(term: tuple[int, ...]) -> bool:
        if len(term) < 2:
            return True
        return term[-1] < _BENDING and (term[0] < _LEADING if len(term) == 2 else term[1] == 0)

    products = (t for d in range(4) for t in combinations_with_replacement(range(n - 1), d))
    terms = sorted(filter(wanted, products), key=lambda term: (term[-1:], len(term)))
    lasts = np.array([term[-1] if term else -1 for term in terms])
    degrees, usable = np.array(list(map(len, terms))), lasts[:, None] < np.arange(n)
    scaling = np.where(degrees < 2, lasts < _BENDING, (degrees == 2) & (lasts == 0))
    mean, scale = _COEFFICIENT_SD[degrees], _COEFFICIENT_SD[degrees + 1] * scaling
    priors = [usable * mean[:, None], usable * scale[:, None], np.full((2, n), _COEFFICIENT_SD[1])]
    return _Terms(np.array([terms.index(term[:-1]) for term in terms]), lasts, np.vstack(priors))


@dataclass(frozen=True, eq=False)
class Warp:
    """An invertible map from a nearly Gaussian density to the unit Gaussian.

    Points are rows, in coordinates that are roughly whitened, with the least linear one first.
    `coefficients` has a column for each coordinate. It holds the terms of that coordinate's mean,
    then those of its log-scale, and then its skew and the logarithm of its tail weight.
    """

    coefficients: Array

    @classmethod
    def identity(cls, n: int) -> "Warp":
        """Return the warp of `n` coordinates that changes nothing."""
        return cls(np.zeros_like(_terms(n).priors))

    @classmethod
    def fitted(cls, points: Array, values: Array, weights: Array) -> tuple["Warp", float]:
        """Fit a warp to `values` of ln p, which are known up to a constant.

        Return it with its median absolute miss, in ln p.
        """
        n, priors = points.shape[1], _terms(points.shape[1]).priors
        trust = (
            np.sqrt(weights)
            / (1 + (np.median(values) - n / 2 - values).clip(0) / _DEPTH_SCALE)
            / _TOLERATED_MISS
        )
        products, free = _products(points), priors > 0
        values = values - np.median(values + np.square(points).sum(axis=1) / 2)

        def warp(x: Array) -> Warp:
            coefficients = np.zeros_like(priors)
            coefficients[free] = x[1:] * priors[free]
            return cls(coefficients)

        def misses(x: Array) -> Array:
            white, log_jacobian = warp(x).forward(points)
            predicted = x[0] + log_jacobian - np.square(white).sum(axis=1) / 2
            return trust * (predicted - values)

        def slopes(x: Array) -> Array:
            by_mean, by_scale, *by_shape = warp(x)._slopes(points, products)
            rows = [trust[None]]
            for by, is_free in zip((by_mean, by_scale), np.split(free[:-2], 2), strict=True):
                term, coordinate = is_free.nonzero()
                rows.append(products[term] * (trust * by)[coordinate])
            rows += [trust * by for by in by_shape]
            return np.vstack(rows) * np.append(1, priors[free])[:, None]

        with np.errstate(all="ignore"):  # a trial step that overflows is refused
            x = _robust_minimum(misses, slopes, free.sum() + 1)
        return warp(x), float(np.median(np.abs(misses(x) / trust)))

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Map points to the unit Gaussian. Return them, and ln of the Jacobian at each."""
        y, log_scale, angle, tail = self._parts(points, _products(points))
        sinh = np.sinh(angle)
        log_slope = np.log((1 + sinh**2) / (1 + (y / _CORE_SIGMAS) ** 2)) / 2 - log_scale
        return (_CORE_SIGMAS / tail * sinh).T, log_slope.sum(axis=0)

    def backward(self, white: Array) -> Array:
        """Map draws from the unit Gaussian to points. This is the inverse of `forward`."""
        terms, (means, scales, skew, tail) = _terms(white.shape[1]), self._split()
        points = _CORE_SIGMAS * np.sinh((np.arcsinh(white.T * tail / _CORE_SIGMAS) - skew) / tail)
        products = np.ones((len(terms.lasts), len(white)))
        for k, row in enumerate(points):
            known = np.searchsorted(terms.lasts, k)
            row *= np.exp(scales[:known, k] @ products[:known])
            row += means[:known, k] @ products[:known]
            _multiply(products, terms, k, row)
        return points.T

    def _split(self) -> tuple[Array, Array, Array, Array]:
        means, scales = np.split(self.coefficients[:-2], 2)
        return means, scales, self.coefficients[-2, :, None], np.exp(self.coefficients[-1, :, None])

    def _parts(self, points: Array, products: Array) -> tuple[Array, Array, Array, Array]:
        means, scales, skew, tail = self._split()
        log_scale = scales.T @ products
        y = (points.T - means.T @ products) * np.exp(-log_scale)
        return y, log_scale, tail * np.arcsinh(y / _CORE_SIGMAS) + skew, tail

    def _slopes(self, points: Array, products: Array) -> tuple[Array, Array, Array, Array]:
        """Return the log-density's derivatives by each mean, log-scale, skew and log-tail."""
        y, log_scale, angle, tail = self._parts(points, products)
        white, length = _CORE_SIGMAS / tail * np.sinh(angle), np.hypot(_CORE_SIGMAS, y)
        by_angle = np.tanh(angle) - white * _CORE_SIGMAS / tail * np.cosh(angle)
        by_y = (by_angle * tail - y / length) / length
        by_tail = by_angle * tail * np.arcsinh(y / _CORE_SIGMAS) + white**2
        return -by_y * np.exp(-log_scale), -by_y * y - 1, by_angle, by_tail


def _robust_minimum(
    misses: Callable[[Array], Array], slopes: Callable[[Array], Array], size: int
) -> Array:
    """Return the x that minimises Σ √(1 + r²), where r runs over `misses(x)` and x itself.

    It takes reweighted Gauss-Newton steps from 0, and `slopes(x)` is the transposed Jacobian of the
    misses. scipy's `least_squares` takes ten times as long for a worse fit.
    """

    def tried(x: Array) -> tuple[Array, Array, float]:
        missed = misses(x)
        return x, missed, np.hypot(1, missed).sum() + np.hypot(1, x).sum()

    x, missed, cost = tried(np.zeros(size))
    for _ in range(_MOST_STEPS):
        roots, pull = np.hypot(1, missed) ** -0.5, 1 / np.hypot(1, x)
        rows = slopes(x) * roots
        step = np.linalg.solve(rows @ rows.T + np.diag(pull), rows @ (roots * missed) + pull * x)
        trials = [x - share * step for share in (1, 0.4, 0.1)]
        before = cost
        x, missed, cost = next((t for t in map(tried, trials) if t[2] < cost), (x, missed, cost))
        if cost > (1 - _SETTLED_GAIN) * before:
            break
    return x


def _products(points: Array) -> Array:
    terms = _terms(points.shape[1])
    products = np.ones((len(terms.lasts), len(points)))
    for k, row in enumerate(points.T):
        _multiply(products, terms, k, row)
    return products


def _multiply(products: Array, terms: _Terms, k: int, coordinate: Array) -> None:
    """Fill in the rows of `products` whose last factor is coordinate `k`."""
    held = coordinate.clip(-_CLIPPED_SIGMAS, _CLIPPED_SIGMAS)
    for i in np.flatnonzero(terms.lasts == k):
        np.multiply(products[terms.parents[i]], held, out=products[i])
