"""The density that guided moves draw from: the posterior's own shape, as the chain has met it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array
from slit_hpc.sampling.proposal import Gaussian, Mixture
from slit_hpc.sampling.warp import Warp

MOST_PARAMETERS = 40  # beyond which a fit would cost more than it saves
_MOST_FITTED = 2000  # distinct points
_DEEPEST = 30.0  # in ln p below the median, of a point that is fitted
_TAIL_SHARES = np.array([0.92, 0.08])  # of the nearly Gaussian and the heavy-tailed
_ROUGH = 0.3  # in ln p: the typical miss of a fit that is of no use
_REDRAWS, _PROBES, _LEAST_INSIDE = 4, 200, 0.4  # of draws beyond the bounds


@dataclass(frozen=True, eq=False)
class Guide:
    """Student's t, warped, scaled to the errors, laid along the valley and cut at the bounds."""

    centre: Array
    valley: Valley  # of θ less `centre`
    axes: Array  # rows that are each 1σ long, from the longest
    lower: Array
    upper: Array
    warp: Warp

    @classmethod
    def about(
        cls, centre: Array, covariance: Array, valley: Valley, lower: Array, upper: Array
    ) -> "Guide":
        """Before there are any samples. `covariance` is that along the straightened valley.

        A model is least linear along the axes that cross most of the priors' range.
        """
        ranges = np.where(np.isfinite(upper - lower), upper - lower, 1)
        turn, lengths, _ = np.linalg.svd(Gaussian.of(centre, covariance).factor / ranges[:, None])
        axes = (turn * lengths).T * ranges
        return cls(centre, valley, axes, lower, upper, Warp.identity(centre.size))

    def fitted(self, samples: Array, log_prob: Array) -> "Guide | None":
        """None if the posterior is too rough for it, or mostly beyond the bounds.

        The samples need not have converged. A point at which a walker rested counts for more.
        """
        values, first, counts = np.unique(log_prob, return_index=True, return_counts=True)
        kept = np.flatnonzero(values > np.median(log_prob) - _DEEPEST)
        kept = kept[:: -(-kept.size // _MOST_FITTED)]
        warp, miss = Warp.fitted(
            self._white(samples[first[kept]]), values[kept], counts[kept] ** 0.5
        )
        guide = replace(self, warp=warp)
        inside = guide._inside(guide._draw(_PROBES, np.random.RandomState(0))).mean()
        return guide if miss < _ROUGH and inside > _LEAST_INSIDE else None

    def draw(self, count: int, random: np.random.RandomState) -> Array:
        """A few may still lie beyond the bounds."""
        points = self._draw(count, random)
        outside = np.flatnonzero(~self._inside(points))
        for _ in range(_REDRAWS):
            if outside.size:
                points[outside] = self._draw(outside.size, random)
                outside = outside[~self._inside(points[outside])]
        return points

    def log_density(self, points: Array) -> Array:
        """Within the bounds, and up to a constant."""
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
