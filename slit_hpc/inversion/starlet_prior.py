"""Reweighting: the penalty on each starlet coefficient, and the preconditioner that goes with it.

The penalty is ½ Σ q (Φ s)², with q = K_j ‖φ_j‖² / v and v the local variance of an earlier
solution's coefficients. Solving and reweighting in turn frees the few coefficients that the data
ask for and drives the rest towards zero: iteratively reweighted least squares for a sparse prior.
"""

from dataclasses import dataclass, replace

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.operators.starlet import Starlet, scale_overlaps, smooth


@dataclass(frozen=True)
class Rule:
    """How the variance v follows from a solution."""

    # Each scale has at least this much of the next coarser one's variance. Without it, detail
    # that the data barely resolve, such as a nucleus, is penalised away and biases the lens.
    inherited: float
    floor: float  # the least rms at the finest scale, in a pixel's noise; it halves upwards
    strength: float  # K, at the finest scale
    # K's growth from one scale to the next. A broad pattern that is barely significant holds a
    # great deal of flux, which may be noise or the lens galaxy's.
    stiffening: float


SOURCE_RULE = Rule(inherited=0.3, floor=0.03, strength=0.7, stiffening=1.5)
# A stiffer source cannot mimic the arcs of a wrong lens so well, which tells modes apart.
SEARCH_RULE = replace(SOURCE_RULE, strength=2.0)
LENS_LIGHT_RULE = Rule(inherited=0.02, floor=0.003, strength=4.0, stiffening=1.0)


@dataclass(frozen=True, eq=False)
class Weights:
    """One number for each starlet coefficient of a plane, twice."""

    precision: Array  # q
    preconditioner: Array  # p, such that Φᵀ p Φ is close to the inverse of the whole Hessian

    @classmethod
    def build(cls, precision: Array, curvature: Array) -> "Weights":
        """Pair q with its preconditioner, given the data term's `curvature`."""
        total = _penalty_curvature(precision)
        total += curvature
        return cls(precision, np.reciprocal(total, out=total))


def default_scales(shape: tuple[int, int]) -> int:
    """The number of scales whose coarsest is a few resolution elements across the plane."""
    return max(int(np.log2(min(shape)) - 1), 3)


def reweight(
    image: Array, n_scales: int, noise: float, rule: Rule, seed: Array | None = None
) -> Array:
    """q for a plane whose earlier solution was `image`. Detail like that of `seed` is free too."""
    starlet = Starlet(image.shape, n_scales, image.dtype)
    variance = starlet.forward(image)
    np.square(variance, out=variance)
    if seed is not None:
        variance[:-1] += np.square(starlet.forward(seed)[:-1])
    local_mean(variance)
    for j in reversed(range(n_scales - 2)):  # the coarse scale is no detail and has no heir
        variance[j] += rule.inherited * variance[j + 1]
    floors = np.square(rule.floor * noise * 0.5 ** np.arange(n_scales), dtype=image.dtype)
    variance += floors[:, None, None]
    numerator = (
        rule.strength * rule.stiffening ** np.arange(n_scales) * scale_overlaps(n_scales)[0]
    ).astype(image.dtype)
    return np.divide(numerator[:, None, None], variance, out=variance)


def variances(precision: Array) -> Array:
    """v / K_j: the variance that the penalty allows each coefficient."""
    return scale_overlaps(len(precision))[0].astype(precision.dtype)[:, None, None] / precision


def data_curvature(noises: list[Array], n_scales: int) -> Array:
    """The data term's curvature for each coefficient, from back-projections of pure noise."""
    starlet = Starlet(noises[0].shape, n_scales, noises[0].dtype)
    power = np.square(starlet.forward(noises[0]))
    for noise in noises[1:]:
        power += np.square(starlet.forward(noise))
    power /= (len(noises) * scale_overlaps(n_scales)[0]).astype(power.dtype)[:, None, None]
    return local_mean(power, wider=1)


def complexity(precision: Array, curvature: Array) -> float:
    """An estimate of ½ log det(Hessian / penalty): what the evidence charges for flexibility."""
    gains = np.log1p(curvature / _penalty_curvature(precision)).sum(axis=(1, 2), dtype=float)
    modes = 0.25 ** np.arange(len(gains))  # independent coefficients per pixel
    modes[:-1] *= 0.75
    return float(modes @ gains) / 2


def local_mean(scales: Array, wider: int = 0) -> Array:
    """Smooth each scale in place, over its own extent or `wider` octaves more."""
    spare = np.empty_like(scales[0])
    for j, scale in enumerate(scales):
        here, there = scale, spare
        for level in range(min(j + wider, len(scales) - 1) + 1):
            here, there = smooth(here, level, there), here
        scale[...] = here
    return scales


def _penalty_curvature(precision: Array) -> Array:
    """The bands overlap, so a pattern at one scale is penalised at its neighbours too."""
    norms, overlaps = scale_overlaps(len(precision))
    mixing = (overlaps / norms[:, None]).astype(precision.dtype)
    return local_mean(np.tensordot(mixing, precision, 1))
