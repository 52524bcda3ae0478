"""The prior on a quasar's host: a smooth galaxy around the quasar, plus detail that is sparse.

    s = B a + detail,    a ~ N(0, Σ),    detail ~ N(0, Q⁻¹)

A host has a bright, smooth bulge, and the quasar shows where. Starlet weights that are learnt from
such a profile free hundreds of coefficients, which then fit noise. Their determinant drives the
slope of a round lens to its lower bound. So the columns of B, a few dozen Gaussians around the
quasar, take the smooth light, and the weights Q are learnt from what they leave.

The amplitudes a are eliminated, so the unknowns are still the pixels s, under the penalty

    Q′ = (Q⁻¹ + B Σ Bᵀ)⁻¹ = Q - Q B K Bᵀ Q,    K = (Bᵀ Q B + Σ⁻¹)⁻¹
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import DTypeLike

from slit_hpc.inversion.priors import Guidance
from slit_hpc.inversion.starlet_prior import StarletPenalty, StarletPrior
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.solver import SOLVER

# The orders of the derivatives down and across that go with each Gaussian. They shape it.
_ORDERS = np.array([(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2)])
_FURTHEST = 5.5  # σ from a Gaussian's middle, beyond which it is 0 and so never subnormal
_RIDGE = 1e-6  # of its diagonal, added to a Gram matrix whose terms have single precision


class HostBase(NamedTuple):
    """The columns of B. Each is the outer product of a row of `down` and a row of `across`."""

    down: Array
    across: Array

    @classmethod
    def around(cls, rows: Array, columns: Array, dtype: DTypeLike) -> "HostBase":
        """The base on a mesh whose lines lie at these offsets from the quasar, in image pixels."""
        narrowest, ratio = SOLVER.host_narrowest, SOLVER.host_width_ratio
        widest = max(SOLVER.host_widest * min(np.ptp(rows), np.ptp(columns)), ratio * narrowest)
        widths = np.exp(np.arange(np.log(narrowest), np.log(widest), np.log(ratio)))

        def factors(offsets: Array, orders: Array) -> Array:
            u = offsets / widths[:, None]
            bells = np.exp(-np.minimum(u**2, _FURTHEST**2) / 2) * (np.abs(u) < _FURTHEST)
            terms = np.stack([bells, bells * u, bells * (u**2 - 1) / 2], axis=1)
            return terms[:, orders].reshape(-1, offsets.size).astype(dtype)

        return cls(factors(rows, _ORDERS[:, 0]), factors(columns, _ORDERS[:, 1]))

    def images(self) -> Iterator[Array]:
        """Yield each column as an image on the mesh."""
        return map(np.outer, self.down, self.across)

    def forward(self, amplitudes: Array) -> Array:
        """The image B a."""
        return (self.down.T * amplitudes.astype(self.down.dtype)) @ self.across

    def adjoint(self, image: Array) -> Array:
        """The vector Bᵀ s, in double precision."""
        return np.sum(self.down @ image * self.across, axis=1, dtype=float)

    def prior_sd(self, source: Array, least: float) -> Array:
        """Each amplitude's sd: the mean of `source` under its Gaussian, and a share for a shape."""
        plain = HostBase(*(factor[:: len(_ORDERS)] for factor in self))
        areas = plain.down.sum(axis=1) * plain.across.sum(axis=1)
        levels = np.hypot(plain.adjoint(source) / np.maximum(areas, 1e-30), least)
        return np.outer(levels, np.where(_ORDERS.any(axis=1), SOLVER.host_shape_rms, 1)).ravel()


@dataclass(frozen=True, eq=False)
class HostPrior(StarletPrior):
    """The prior that a source is the smooth galaxy of `base`, plus detail in starlets."""

    base: HostBase

    def learn(self, solution: Array, curvature: Array, guidance: Guidance) -> "HostPenalty":
        """The penalty that suits `solution`, whose smooth part is fitted under its own weights."""
        assert guidance.base_curvature is not None
        base, sd = self.base, self.base.prior_sd(solution, self.rule.noise_floor * guidance.noise)
        whole = super().learn(solution, curvature, guidance)
        smooth = base.forward(_coupling(whole, base, sd) @ base.adjoint(_times(whole, solution)))
        seed = SOLVER.host_detail * smooth
        detail = self.weighted(solution - smooth, curvature, guidance, seed)
        coupling = _coupling(detail, base, sd)
        of_data = guidance.base_curvature
        covariance = np.linalg.inv(of_data + np.diag(sd**-2 + _RIDGE * np.diag(of_data)))
        return HostPenalty(detail, base, sd, coupling, covariance, whole.precision)

    def restore(self, arrays: Mapping[str, Array], dtype: DTypeLike) -> StarletPenalty:
        """Rebuild a penalty. One that was stored without a base has starlets alone."""
        detail = super().restore(arrays, dtype)
        if "base_sd" not in arrays:
            return detail
        sd, coupling, covariance = (arrays[f"base_{k}"] for k in ("sd", "coupling", "covariance"))
        base = HostBase(*(np.asarray(arrays[f"base_{name}"], dtype) for name in HostBase._fields))
        return HostPenalty(detail, base, sd, coupling, covariance, detail.precision)


class HostPenalty(StarletPenalty):
    """The penalty Q′, with the preconditioner of its `detail` plus B `covariance` Bᵀ.

    `sd` is the root of Σ's diagonal, `coupling` is K, and `covariance` is the amplitudes' own
    given the data. `overall` holds the starlet weights that the source would have without a base.
    """

    def __init__(
        self,
        detail: StarletPenalty,
        base: HostBase,
        sd: Array,
        coupling: Array,
        covariance: Array,
        overall: Array,
    ) -> None:
        super().__init__(detail.precision, detail.preconditioner)
        self._base, self._sd, self._coupling, self._covariance = base, sd, coupling, covariance
        self.overall_precision = overall

    def apply(self, x: Array, out: Array) -> None:
        # Q′ x = Q (x - B a) at the best a. The base can be a thousand times the detail, so a is
        # solved for twice: the second pass removes the first one's rounding errors.
        amplitudes = np.zeros(self._sd.size)
        for _ in range(2):
            super().apply(x, out)
            step = self._coupling @ (self._base.adjoint(out) - amplitudes / self._sd**2)
            x, amplitudes = x - self._base.forward(step), amplitudes + step
        super().apply(x, out)

    def precondition(self, x: Array, out: Array) -> None:
        super().precondition(x, out)
        out += self._base.forward(self._covariance @ self._base.adjoint(x))

    def draw(self, rng: Generator, out: Array) -> None:
        super().draw(rng, out)
        pull = self._base.adjoint(out) + rng.choice([-1, 1], self._sd.size) / self._sd
        absorbed = np.empty_like(out)
        super().apply(self._base.forward(self._coupling @ pull), absorbed)
        out -= absorbed

    def complexity(self, curvature: Array) -> float:
        narrowing = np.linalg.slogdet(self._covariance / np.outer(self._sd, self._sd))[1]
        return super().complexity(curvature) - float(narrowing) / 2

    def arrays(self) -> dict[str, Array]:
        small = {"sd": self._sd, "coupling": self._coupling, "covariance": self._covariance}
        named = {**self._base._asdict(), **small}
        return super().arrays() | {f"base_{name}": array for name, array in named.items()}

    def alone(self) -> "HostPenalty":
        other = self.preconditioned(1 / self.precision)
        other._covariance = np.diag(self._sd**2)
        return other


def _times(penalty: StarletPenalty, image: Array) -> Array:
    penalty.apply(image, out := np.empty_like(image))
    return out


def _coupling(penalty: StarletPenalty, base: HostBase, sd: Array) -> Array:
    """The matrix K = (Bᵀ Q B + Σ⁻¹)⁻¹."""
    gram = np.array([base.adjoint(_times(penalty, image)) for image in base.images()])
    return np.linalg.inv((gram + gram.T) / 2 + np.diag(sd**-2))
