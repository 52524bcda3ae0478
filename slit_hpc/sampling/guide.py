"""The density that guided moves draw from: the posterior's shape, as the chain has met it.

It is fitted to the values of ln p at the walkers' positions, so a few steps teach it the bends and
the skew. Every draw is still accepted or rejected on its own solve, so a poor fit costs time and
not accuracy. Guided moves fall back on the mixture of `proposal.py` if there are too many
parameters, if the posterior is too rough to fit, or if the priors' bounds cut most of it away.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array
from slit_hpc.sampling.proposal import Gaussian, Mixture
from slit_hpc.sampling.warp import Warp

_MOST_FITTED = 2000  # distinct points to which the warp is fitted
_DEEPEST_FITTED = 30.0  # how far below the median ln p a point may lie and still be fitted
_TAIL_SHARES = np.array([0.92, 0.08])  # of draws from the nearly Gaussian and the heavy-tailed t
_LARGEST_MISS = 0.3  # the typical miss in ln p from which a fitted warp is of no use
_REDRAWS = 4  # further tries for a draw that falls beyond the bounds
_PROBES, _LEAST_INSIDE = 200, 0.4  # trial draws, and the share that must fall within the bounds


@dataclass(frozen=True, eq=False)
class Guide:
    """A Student's t density that is reshaped to resemble the posterior.

    Its draws are warped, scaled to the errors, bent along the posterior's valley, and cut at the
    priors' bounds `lower` and `upper`. `centre` is the best fit.
    """

    centre: Array
    valley: Valley  # the bend of the posterior, as a function of θ - centre
    axes: Array  # the principal axes as rows, each 1σ long, with the longest first
    lower: Array
    upper: Array
    warp: Warp

    @classmethod
    def about(
        cls, centre: Array, covariance: Array, valley: Valley, lower: Array, upper: Array
    ) -> "Guide":
        """Return the guide that the pilot fit suggests, before there are any samples.

        `covariance` is that of the posterior once its valley is straightened. The axes are sorted
        by the share of the priors' range that they cross, since a model is least linear along those
        that cross the most.
        """
        ranges = np.where(np.isfinite(upper - lower), upper - lower, 1)
        turn, lengths, _ = np.linalg.svd(Gaussian.of(centre, covariance).factor / ranges[:, None])
        axes = (turn * lengths).T * ranges
        return cls(centre, valley, axes, lower, upper, Warp.identity(centre.size))

    def fitted(self, samples: Array, log_prob: Array) -> "Guide | None":
        """Return the guide refitted to samples of shape (points, parameters) and their ln p.

        The samples need not have converged, and a point at which a walker rested counts for more.
        The result is None if the posterior is too rough to fit, or lies mostly beyond the bounds.
        """
        values, first, counts = np.unique(log_prob, return_index=True, return_counts=True)
        kept = np.flatnonzero(values > np.median(log_prob) - _DEEPEST_FITTED)
        kept = kept[:: -(-kept.size // _MOST_FITTED)]
        warp, miss = Warp.fitted(
            self._white(samples[first[kept]]), values[kept], counts[kept] ** 0.5
        )
        guide = replace(self, warp=warp)
        inside = guide._inside(guide._draw(_PROBES, np.random.RandomState(0))).mean()
        return guide if miss < _LARGEST_MISS and inside > _LEAST_INSIDE else None

    def draw(self, count: int, random: np.random.RandomState) -> Array:
        """Return draws of shape (count, parameters). A few may still lie beyond the bounds."""
        points = self._draw(count, random)
        outside = np.flatnonzero(~self._inside(points))
        for _ in range(_REDRAWS):
            if outside.size:
                points[outside] = self._draw(outside.size, random)
                outside = outside[~self._inside(points[outside])]
        return points

    def log_density(self, points: Array) -> Array:
        """Return the log-density, up to a constant, at each row of `points` within the bounds."""
        white, log_jacobian = self.warp.forward(self._white(points))
        return self._base.log_density(white) + log_jacobian

    @cached_property
    def _base(self) -> Mixture:
        n = self.centre.size
        return Mixture((Gaussian(np.zeros(n), np.eye(n)),), _TAIL_SHARES)

    def _draw(self, count: int, random: np.random.RandomState) -> Array:
        white = self.warp.backward(self._base.draw(count, random))
        return self.centre + self.valley.bent(white @ self.axes)

    def _white(self, points: Array) -> Array:
        return self.valley.straightened(points - self.centre) @ np.linalg.inv(self.axes)

    def _inside(self, points: Array) -> Array:
        return np.all((points >= self.lower) & (points <= self.upper), axis=1)
