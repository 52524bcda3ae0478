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

_LEADING, _BENDING = 3, 8  # the first coordinates: a product holds one of those, and only these
_CORE, _REACH = 2.0, 6.0  # σ at which the tails begin, and beyond which no polynomial grows
_MISS = 0.1  # in ln p, beyond which a miss counts by its size and not by its square
_PRIORS = np.array([0.5, 0.2, 0.05, 0.015, 0.005])  # on a coefficient, by the degree of its term
_DEEP = 4.0  # in ln p: each such step below the typical samples allows as large a miss again
_STEPS, _SETTLED = 12, 0.005  # of a fit, and the share of its cost that the last one gains


class _Terms(NamedTuple):
    """Products of coordinates, each of which is an earlier one times the last coordinate in it."""

    parents: Array
    lasts: Array  # in rising order, and -1 for the constant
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
    mean, scale = _PRIORS[degrees], _PRIORS[degrees + 1] * scaling
    priors = [usable * mean[:, None], usable * scale[:, None], np.full((2, n), _PRIORS[1])]
    return _Terms(np.array([terms.index(term[:-1]) for term in terms]), lasts, np.vstack(priors))


@dataclass(frozen=True, eq=False)
class Warp:
    """Points are rows, in coordinates that are about white, with the least linear first."""

    coefficients: Array  # a column for each coordinate: its mean's, its scale's, its skew and tail

    @classmethod
    def identity(cls, n: int) -> "Warp":
        """The one that changes nothing."""
        return cls(np.zeros_like(_terms(n).priors))

    @classmethod
    def fitted(cls, points: Array, values: Array, weights: Array) -> tuple["Warp", float]:
        """To `values` of ln p, which lack a constant; and the typical miss."""
        n, priors = points.shape[1], _terms(points.shape[1]).priors
        trust = (
            np.sqrt(weights) / (1 + (np.median(values) - n / 2 - values).clip(0) / _DEEP) / _MISS
        )
        products, free = _products(points), priors > 0
        values = values - np.median(values + np.square(points).sum(axis=1) / 2)

        def warp(x: Array) -> Warp:
            coefficients = np.zeros_like(priors)
            coefficients[free] = x[1:] * priors[free]
            return cls(coefficients)

        def misses(x: Array) -> Array:
            white, log_jacobian = warp(x).forward(points)
            found = x[0] + log_jacobian - np.square(white).sum(axis=1) / 2
            return trust * (found - values)

        def slopes(x: Array) -> Array:
            by_mean, by_scale, *by_shape = warp(x)._slopes(points, products)
            rows = [trust[None]]
            for by, own in zip((by_mean, by_scale), np.split(free[:-2], 2), strict=True):
                term, coordinate = own.nonzero()
                rows.append(products[term] * (trust * by)[coordinate])
            rows += [trust * by for by in by_shape]
            return np.vstack(rows) * np.append(1, priors[free])[:, None]

        with np.errstate(all="ignore"):  # a trial step that overflows is refused
            x = _robust_minimum(misses, slopes, free.sum() + 1)
        return warp(x), float(np.median(np.abs(misses(x) / trust)))

    def forward(self, points: Array) -> tuple[Array, Array]:
        """The white points, and the logarithm of the Jacobian at each."""
        y, log_scale, angle, tail = self._parts(points, _products(points))
        sinh = np.sinh(angle)
        log_slope = np.log((1 + sinh**2) / (1 + (y / _CORE) ** 2)) / 2 - log_scale
        return (_CORE / tail * sinh).T, log_slope.sum(axis=0)

    def backward(self, white: Array) -> Array:
        """The inverse of `forward`."""
        terms, (means, scales, skew, tail) = _terms(white.shape[1]), self._split()
        points = _CORE * np.sinh((np.arcsinh(white.T * tail / _CORE) - skew) / tail)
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
        return y, log_scale, tail * np.arcsinh(y / _CORE) + skew, tail

    def _slopes(self, points: Array, products: Array) -> tuple[Array, Array, Array, Array]:
        """Of the log-density, by each coordinate's mean, log-scale, skew and log-tail."""
        y, log_scale, angle, tail = self._parts(points, products)
        white, length = _CORE / tail * np.sinh(angle), np.hypot(_CORE, y)
        by_angle = np.tanh(angle) - white * _CORE / tail * np.cosh(angle)
        by_y = (by_angle * tail - y / length) / length
        by_tail = by_angle * tail * np.arcsinh(y / _CORE) + white**2
        return -by_y * np.exp(-log_scale), -by_y * y - 1, by_angle, by_tail


def _robust_minimum(
    misses: Callable[[Array], Array], slopes: Callable[[Array], Array], size: int
) -> Array:
    """Of Σ √(1 + r²), over the misses and x itself, by reweighted Gauss-Newton steps from 0.

    scipy's `least_squares` takes ten times as long for a worse fit.
    """

    def tried(x: Array) -> tuple[Array, Array, float]:
        own = misses(x)
        return x, own, np.hypot(1, own).sum() + np.hypot(1, x).sum()

    x, missed, cost = tried(np.zeros(size))
    for _ in range(_STEPS):
        roots, pull = np.hypot(1, missed) ** -0.5, 1 / np.hypot(1, x)
        rows = slopes(x) * roots
        step = np.linalg.solve(rows @ rows.T + np.diag(pull), rows @ (roots * missed) + pull * x)
        trials = [x - share * step for share in (1, 0.4, 0.1)]
        before = cost
        x, missed, cost = next((t for t in map(tried, trials) if t[2] < cost), (x, missed, cost))
        if cost > (1 - _SETTLED) * before:
            break
    return x


def _products(points: Array) -> Array:
    terms = _terms(points.shape[1])
    products = np.ones((len(terms.lasts), len(points)))
    for k, row in enumerate(points.T):
        _multiply(products, terms, k, row)
    return products


def _multiply(products: Array, terms: _Terms, k: int, coordinate: Array) -> None:
    """Fill in the products whose last coordinate is that one."""
    held = coordinate.clip(-_REACH, _REACH)
    for i in np.flatnonzero(terms.lasts == k):
        np.multiply(products[terms.parents[i]], held, out=products[i])
