"""The correction that turns E, the best source's cost under frozen weights, into -ln L.

E has two faults. It lacks ½ ln det M, so a lens that gives the source more freedom pays nothing for
it. And it is too sharp, as its weights were learnt at the pilot's lens θ₀. Both faults are measured
around θ₀, and put right by Chandler & Bate's (2007) vertical scaling:

    -ln L = E₀ + (e + b)·z̃ + ρ(z) (E - E₀ - e·z̃),    ρ(z) = zᵀ K′ z / zᵀ K z

z is θ - θ₀ in units of its errors, with any curved valley made straight, and z̃ is z shortened to at
most √n + `FIT.edge_margin`, which is called the posterior's edge. The other symbols are the fields
of `Adjustment`. Near θ₀ this has the slope e + b and the curvature K′.

Further out it keeps the shape of E, so a curved valley stays curved. The added
terms are bounded and ρ is positive, so no lens far from θ₀ gains by them without end.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array, within
from slit_hpc.model.settings.fit import FIT


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The numbers of the correction, for n parameters. Derivatives are with respect to z."""

    whitener: Array  # (n, n): z = valley.straightened(θ - θ₀) @ whitener
    cost: Array  # E₀, the value of E at θ₀
    slope: Array  # e, the gradient of E at θ₀
    # b: the gradient of ½ ln det M, plus a correction from the gradient of E on this source grid to
    # its mean over shifted grids.
    tilt: Array
    frozen: Array  # K, (n, n): the curvature of E under the frozen weights
    relaxed: Array  # K′, (n, n): the lesser curvature, which allows for weights that follow θ
    valley: Valley  # the posterior's curved valley, in the coordinates θ - θ₀

    def offset_and_scale(self, shift: Array) -> tuple[float, float]:
        """The offset and the scale in -ln L = offset + scale E, at θ₀ + `shift`."""
        z = self._z(shift)
        if not (distance := np.linalg.norm(z)):
            return 0.0, 1.0
        direction, near = z / distance, _cut_off(z)
        scale = float(direction @ self.relaxed @ direction / (direction @ self.frozen @ direction))
        return float(self.tilt @ near + (1 - scale) * (self.cost + self.slope @ near)), scale

    def tilt_at(self, shift: Array) -> float:
        """The term b·z̃ at θ₀ + `shift`: the determinant's rise that the offset already holds."""
        return float(self.tilt @ _cut_off(self._z(shift)))

    def distance_over_edge(self, shift: Array) -> float:
        """How far θ₀ + `shift` lies from θ₀, as a multiple of the way to the posterior's edge."""
        return float(np.linalg.norm(z := self._z(shift)) / _edge(z))

    def _z(self, shift: Array) -> Array:
        return self.valley.straightened(shift) @ self.whitener

    def suits(self, n: int) -> bool:
        """Whether the arrays suit `n` parameters, and both curvatures are positive definite."""
        shapes = [array.shape for array in _arrays(self).values()]
        if shapes != [(n, n), (), (n,), (n,), (n, n), (n, n)] or not self.valley.suits(n):
            return False
        return bool(np.all(np.linalg.eigvalsh(np.array([self.frozen, self.relaxed])) > 0))

    def arrays(self) -> dict[str, Array]:
        """The fields as plain arrays by name, for storage."""
        return _arrays(self) | {f"valley.{k}": v for k, v in _arrays(self.valley).items()}

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> "Adjustment | None":
        """Rebuild an adjustment from what `arrays()` gave. Without any, -ln L is E itself."""
        if not arrays:
            return None
        numbers = {k: np.asarray(v) for k, v in arrays.items() if "." not in k}
        valley = {k: np.asarray(v) for k, v in within(arrays, "valley").items()}
        return cls(**numbers, valley=Valley(**valley))


def _edge(z: Array) -> float:
    return np.sqrt(z.size) + FIT.edge_margin


def _cut_off(z: Array) -> Array:
    """z̃: the vector z, shortened if need be to end at the posterior's edge."""
    distance = np.linalg.norm(z)
    return z / distance * min(distance, _edge(z)) if distance else z


def _arrays(record: Adjustment | Valley) -> dict[str, Array]:
    return {f.name: getattr(record, f.name) for f in fields(record) if f.name != "valley"}
