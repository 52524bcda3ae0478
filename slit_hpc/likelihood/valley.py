"""Coordinates in which a curved valley of the posterior is straight.

The slope of a power law trades with its ellipticity and the shear along a curve, and a straight
axis would soon climb the valley's wall. So each other parameter is counted from the valley's floor,
which is a spline in one leading parameter. The sag is how far that floor lies from its tangent at
the best fit. The change of coordinates is a shear mapping, which keeps every volume, so no density
needs a Jacobian.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which loads interpolate on first use

from slit_hpc.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Valley:
    """The floor of a valley in n parameters. Methods take one point, or a row for each."""

    leader: Array  # the index of the leading parameter
    knots: Array  # the leading parameter's values at the spline's knots, in rising order
    sags: Array  # (knots, n): the floor less its tangent, which is 0 for the leading parameter

    @classmethod
    def straight(cls, n: int) -> "Valley":
        """A valley of `n` parameters with no bend, whose coordinates are θ itself."""
        return cls(np.array(0), np.empty(0), np.empty((0, n)))

    def bent(self, points: Array) -> Array:
        """Convert points from the straight coordinates to θ."""
        return points + self._sag(points)

    def straightened(self, points: Array) -> Array:
        """Convert points from θ to the straight coordinates."""
        return points - self._sag(points)

    def pulled_back(self, gradients: Array, theta: Array) -> Array:
        """Convert gradients at `theta` into gradients with respect to the straight coordinates."""
        pulled = np.array(gradients)
        if self.knots.size:
            pulled[..., self.leader] += gradients @ self._sag(theta, 1)
        return pulled

    def moved(self, origin: Array) -> "Valley":
        """This valley in the coordinates θ - `origin`, with no sag at their zero."""
        knots = self.knots - origin[self.leader] if self.knots.size else self.knots
        return Valley(self.leader, knots, self.sags - self._sag(origin))

    def suits(self, n: int) -> bool:
        """Whether the arrays suit `n` parameters, and the knots rise."""
        if self.leader.shape or self.leader.dtype.kind != "i" or self.knots.ndim != 1:
            return False
        if self.sags.shape != (self.knots.size, n) or self.knots.size == 1:
            return False
        return not self.knots.size or bool(0 <= self.leader < n and np.diff(self.knots).min() > 0)

    @cached_property
    def _spline(self) -> "scipy.interpolate.CubicSpline":
        return scipy.interpolate.CubicSpline(self.knots, self.sags)

    def _sag(self, points: Array, order: int = 0) -> Array | float:
        """The sag at the points, or its slope for `order` 1. Beyond the knots it is linear."""
        if not self.knots.size:
            return 0.0
        along = points[..., self.leader]
        inside = np.clip(along, self.knots[0], self.knots[-1])
        if order:
            return self._spline(inside, 1)
        sag = self._spline(inside)
        if np.any(along != inside):
            sag += (along - inside)[..., None] * self._spline(inside, 1)
        return sag
