"""From E, the minimum under frozen weights, to minus the log-likelihood.

E lacks the determinant, and it is too sharp, as its weights were learnt at the pilot's θ₀. Both are
measured around θ₀, and put right by Chandler & Bate's (2007) vertical scaling:

    -ln L = E₀ + (e + b)·z̃ + ρ(z) (E - E₀ - e·z̃),    ρ(z) = zᵀ R z / zᵀ F z

z is θ - θ₀ in units of its errors, with any valley made straight, and z̃ is z cut off at the
posterior's edge. So the terms that are added are bounded and ρ is positive: no lens far from θ₀ can
gain by them without end.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array, within

_EDGE = 3.0  # σ beyond the typical distance √n, where a Gaussian has under 1e-4 of its mass left


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Slopes and curvatures are with respect to z."""

    whitener: Array  # z = valley.straightened(θ - θ₀) @ whitener
    cost: Array  # E₀
    slope: Array  # e, of E
    tilt: Array  # b: the slope of ½ ln det M, and of the mean of E over other grids less this one's
    frozen: Array  # F, the curvature of E
    relaxed: Array  # R, the lesser one that allows for weights which follow θ
    valley: Valley  # of θ - θ₀

    def terms(self, shift: Array) -> tuple[float, float]:
        """The offset and the scale in -ln L = offset + scale E, at θ₀ + `shift`."""
        z = self._z(shift)
        if not (distance := np.linalg.norm(z)):
            return 0.0, 1.0
        direction, near = z / distance, _cut_off(z)
        scale = float(direction @ self.relaxed @ direction / (direction @ self.frozen @ direction))
        return float(self.tilt @ near + (1 - scale) * (self.cost + self.slope @ near)), scale

    def tilt_at(self, shift: Array) -> float:
        """b·z̃: what the offset holds of the determinant's rise."""
        return float(self.tilt @ _cut_off(self._z(shift)))

    def edges(self, shift: Array) -> float:
        """|z|, over that of the posterior's edge."""
        return float(np.linalg.norm(z := self._z(shift)) / _edge(z))

    def _z(self, shift: Array) -> Array:
        return self.valley.straightened(shift) @ self.whitener

    def fits(self, n: int) -> bool:
        """Whether it is sound, and of so many parameters."""
        shapes = [array.shape for array in _arrays(self).values()]
        if shapes != [(n, n), (), (n,), (n,), (n, n), (n, n)] or not self.valley.fits(n):
            return False
        return bool(np.all(np.linalg.eigvalsh(np.array([self.frozen, self.relaxed])) > 0))

    def arrays(self) -> dict[str, Array]:
        """By name."""
        return _arrays(self) | {f"valley.{k}": v for k, v in _arrays(self.valley).items()}

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> "Adjustment | None":
        """The inverse of `arrays`. A state that has none keeps E as its likelihood."""
        if not arrays:
            return None
        own = {k: np.asarray(v) for k, v in arrays.items() if "." not in k}
        valley = {k: np.asarray(v) for k, v in within(arrays, "valley").items()}
        return cls(**own, valley=Valley(**valley))


def _edge(z: Array) -> float:
    return np.sqrt(z.size) + _EDGE


def _cut_off(z: Array) -> Array:
    distance = np.linalg.norm(z)
    return z / distance * min(distance, _edge(z)) if distance else z


def _arrays(record: Adjustment | Valley) -> dict[str, Array]:
    return {f.name: getattr(record, f.name) for f in fields(record) if f.name != "valley"}
