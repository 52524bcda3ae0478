"""Sparsity in starlets, as a quadratic penalty whose weights are learnt.

The penalty is ½ Σ q (Φ s)², with q = K_j ‖φ_j‖² / v and v the local variance of an earlier
solution's coefficients. Solving and reweighting in turn frees the few coefficients that the data
ask for and drives the rest towards zero. This is iteratively reweighted least squares (Daubechies,
DeVore, Fornasier & Güntürk 2010), in place of the weighted ℓ1 norm of Galan et al. (2021), Eq. 7.

Φ is the starlet transform, φ_j is the kernel of its scale j, and K_j is that scale's stiffness.
`StarletRule` gives the whole formula for q, and the reason for each of its constants.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import DTypeLike

from slit_hpc.inversion.priors import Guidance, Penalty, Prior
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.solver import StarletRule
from slit_hpc.operators.pyramid import Pyramid
from slit_hpc.operators.starlet import Starlet, local_mean, scale_overlaps


@dataclass(frozen=True)
class StarletPrior(Prior):
    """The prior that an image is sparse in `n_scales` starlet scales, counting the coarse one."""

    n_scales: int
    rule: StarletRule

    def curvature(self, noises: list[Array]) -> Array:
        starlet = Starlet(noises[0].shape, self.n_scales, noises[0].dtype)
        power = np.square(starlet.forward(noises[0]))
        for noise in noises[1:]:
            power += np.square(starlet.forward(noise))
        norms = len(noises) * scale_overlaps(self.n_scales)[0]
        power /= norms.astype(power.dtype)[:, None, None]
        return local_mean(power, wider=1)

    def learn(self, solution: Array, curvature: Array, guidance: Guidance) -> "StarletPenalty":
        return self.weighted(solution, curvature, guidance)

    def weighted(
        self, solution: Array, curvature: Array, guidance: Guidance, seed: Array | None = None
    ) -> "StarletPenalty":
        """The starlet penalty that frees the detail of `solution`, and that of the image `seed`."""
        rule = self.rule
        if guidance.searching:
            rule = replace(
                rule,
                strength=rule.search_strength,
                stiffening=rule.search_stiffening,
                galaxy_share=rule.search_galaxy_share,
            )
        rule = replace(rule, strength=rule.strength * guidance.misfit)
        if rule.galaxy_share and guidance.galaxy is not None:
            seed = (rule.galaxy_share * guidance.galaxy).astype(solution.dtype)
        if (other := guidance.likeness) is not None and other.any():
            share = max(np.vdot(other, solution) / np.vdot(other, other), 0)
            seed = (share * other).astype(solution.dtype)
        noise = guidance.noise * guidance.misfit**0.5
        precision = reweight(solution, self.n_scales, noise, rule, seed)
        total = _penalty_curvature(precision)
        total += curvature
        return StarletPenalty(precision, np.reciprocal(total, out=total))

    def restore(self, arrays: Mapping[str, Array], dtype: DTypeLike) -> "StarletPenalty":
        weights = (np.asarray(arrays[name], dtype) for name in ("precision", "preconditioner"))
        return StarletPenalty(*weights)


class StarletPenalty(Penalty):
    """The penalty Q = Φᵀ q Φ, with the preconditioner Φᵀ p Φ.

    q is `precision` and p is `preconditioner`. Both have the shape (scales, rows, columns).
    `overall_precision` says how much structure the source may have at each scale, which sets its
    mesh and its rays. It is q, unless a subclass adds to what the starlets hold.
    """

    def __init__(self, precision: Array, preconditioner: Array) -> None:
        self.precision, self.preconditioner = precision, preconditioner
        n_scales, rows, columns = precision.shape
        if preconditioner.shape != precision.shape or n_scales < 2:
            raise ValueError("the starlet weights have the wrong shape")
        self.shape, self.overall_precision = (rows, columns), precision
        self._pyramid = Pyramid((rows, columns), n_scales, precision.dtype)
        self._q, self._p = self._pyramid.sample(precision), self._pyramid.sample(preconditioner)

    def apply(self, x: Array, out: Array) -> None:
        self._pyramid.weighted(x, self._q, out)

    def precondition(self, x: Array, out: Array) -> None:
        self._pyramid.weighted(x, self._p, out)

    def draw(self, rng: Generator, out: Array) -> None:
        self._pyramid.draw(self._q, rng, out)

    def complexity(self, curvature: Array) -> float:
        ratio = curvature / _penalty_curvature(self.precision)
        gains = np.log1p(ratio).sum(axis=(1, 2), dtype=float)
        modes = 0.25 ** np.arange(len(gains))  # independent coefficients per pixel
        modes[:-1] *= 0.75
        return float(modes @ gains) / 2

    def arrays(self) -> dict[str, Array]:
        return {"precision": self.precision, "preconditioner": self.preconditioner}

    def alone(self) -> Self:
        return self.preconditioned(1 / self.precision)

    def preconditioned(self, weights: Array) -> Self:
        """A copy of the penalty whose preconditioner has other `weights` p."""
        other = copy.copy(self)
        other.preconditioner, other._p = weights, self._pyramid.sample(weights)
        return other

    def variances(self) -> Array:
        """The variance v / K_j that the penalty allows each starlet coefficient."""
        norms = scale_overlaps(len(self.precision))[0].astype(self.precision.dtype)
        return norms[:, None, None] / self.overall_precision

    def with_detail(self, image: Array, share: float) -> "StarletPenalty":
        """A looser penalty, which allows more detail where `image` is bright.

        Each coefficient's rms gains, in quadrature, `share` of the image's brightness around it.
        """
        scales = Starlet(image.shape, len(self.precision), image.dtype).forward(image)
        around = np.cumsum(scales[:0:-1], axis=0)[::-1].clip(0)  # all that is coarser than each
        precision = self.precision.copy()
        precision[:-1] /= 1 + np.square(share * around) / self.variances()[:-1]
        of_data = (1 / self.preconditioner - _penalty_curvature(self.precision)).clip(0)
        return StarletPenalty(precision, 1 / (of_data + _penalty_curvature(precision)))


def default_scales(shape: tuple[int, int]) -> int:
    """The default number of scales: log₂ of the shorter side, less 1, and at least 3."""
    return max(int(np.log2(min(shape)) - 1), 3)


def reweight(
    image: Array, n_scales: int, noise: float, rule: StarletRule, seed: Array | None = None
) -> Array:
    """The weights q, as (scales, rows, columns), for a block whose last solution was `image`.

    `noise` is a typical pixel's standard deviation. Detail that the image `seed` has is left free
    too.
    """
    starlet = Starlet(image.shape, n_scales, image.dtype)
    variance = starlet.forward(image)
    np.square(variance, out=variance)
    if seed is not None:
        variance[:-1] += np.square(starlet.forward(seed)[:-1])
    local_mean(variance)
    for j in reversed(range(n_scales - 2)):  # the coarse scale is a mean level, and no detail
        variance[j] += rule.inherited_variance * variance[j + 1]
    floors = np.square(rule.noise_floor * noise * 0.5 ** np.arange(n_scales), dtype=image.dtype)
    variance += floors[:, None, None]
    numerator = (
        rule.strength * rule.stiffening ** np.arange(n_scales) * scale_overlaps(n_scales)[0]
    ).astype(image.dtype)
    return np.divide(numerator[:, None, None], variance, out=variance)


def _penalty_curvature(precision: Array) -> Array:
    """The penalty's curvature along each starlet coefficient.

    The scales overlap, so a pattern at one scale is penalised at its neighbours too.
    """
    norms, overlaps = scale_overlaps(len(precision))
    mixing = (overlaps / norms[:, None]).astype(precision.dtype)
    return local_mean(np.tensordot(mixing, precision, 1))
