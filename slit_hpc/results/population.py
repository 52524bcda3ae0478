"""The mean and the intrinsic scatter of a parameter among lenses, from each one's posterior.

The population is a Gaussian, cut to each lens's bounds. A lens's likelihood is its posterior over
its prior, and is integrated against that Gaussian on a grid (Hogg, Myers & Bovy 2010).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Free

FEWEST = 3  # lenses
_KERNELS = 48
_SMOOTHING = 0.5  # a kernel's width over the posterior's. Narrower ones leave the tails too thin
_BINS, _SIDE, _ZOOMS = 400, 48, 4
_NEGLIGIBLE = 12.0  # in ln p below the peak, outside which the next grid ends


class Marginal(NamedTuple):
    """One lens's posterior of the parameter, as equal Gaussians, and the prior under it."""

    centres: Sequence[float]
    width: float
    lower: float
    upper: float
    prior_mean: float = 0.0
    prior_precision: float = 0.0  # which is 0 for a flat one

    @classmethod
    def of_gaussian(cls, mean: float, sd: float, prior: Free) -> "Marginal":
        """From Laplace's errors. Any that exceed the prior's count as the prior's."""
        precision = min(prior.sd**-2, sd**-2) if prior.sd else 0.0
        return cls([mean], sd, prior.min, prior.max, prior.mean or 0.0, precision)

    @classmethod
    def of_samples(cls, samples: Array, prior: Free) -> "Marginal":
        """From a chain, whose mean and variance it keeps."""
        mean, sd = float(samples.mean()), float(samples.std())
        shape = np.quantile(samples, (np.arange(_KERNELS) + 0.5) / _KERNELS)
        shape = (shape - shape.mean()) / max(shape.std(), np.finfo(float).tiny)
        centres = mean + sd * np.sqrt(1 - _SMOOTHING**2) * shape
        whole = cls.of_gaussian(mean, sd, prior)
        return whole._replace(centres=centres.round(5).tolist(), width=_SMOOTHING * sd)


class Population(NamedTuple):
    """Posterior means and errors, under priors that are flat within the lenses' bounds."""

    lenses: int
    mean: float
    mean_sd: float
    scatter: float
    scatter_sd: float


def infer_population(marginals: Sequence[Marginal]) -> Population:
    """Of at least `FEWEST` lenses. The scatter may be up to half of the bounds' range."""
    low, high = min(m.lower for m in marginals), max(m.upper for m in marginals)
    edges = np.linspace(low, high, _BINS + 1)
    likelihoods = np.array([_likelihood(m, edges) for m in marginals])
    bounds, counts = np.unique([(m.lower, m.upper) for m in marginals], axis=0, return_counts=True)
    allowed = (edges[1:] > bounds[:, :1]) & (edges[:-1] < bounds[:, 1:])
    box = np.array([[low, high], [0, (high - low) / 2]])
    for _ in range(_ZOOMS):
        steps = np.ptp(box, axis=1) / _SIDE
        axes = box[:, :1] + steps[:, None] * (np.arange(_SIDE) + 0.5)
        grid = np.reshape(np.meshgrid(*axes), (2, -1))
        log_p = np.concatenate(
            [
                _log_sums(likelihoods, own).sum(axis=0) - counts @ _log_sums(allowed, own)
                for own in np.array_split(_shares(edges, *grid), _SIDE)
            ]
        )
        likely = grid[:, log_p > log_p.max() - _NEGLIGIBLE]
        box = np.c_[likely.min(axis=1) - steps, likely.max(axis=1) + steps].clip(*box.T[..., None])
    weights = special.softmax(log_p)
    mean, scatter = means = grid @ weights
    mean_sd, scatter_sd = np.sqrt((grid - means[:, None]) ** 2 @ weights)
    return Population(len(marginals), *map(float, (mean, mean_sd, scatter, scatter_sd)))


def _shares(edges: Array, means: Array, sds: Array) -> Array:
    """Of each Gaussian, in each bin. Upper tails are mirrored, where they would round to 0."""
    z = (edges - means[:, None]) / sds[:, None]
    tails = special.ndtr(-np.abs(z))
    straddling = (z[:, :-1] < 0) & (z[:, 1:] >= 0)
    return np.where(straddling, 1 - tails[:, :-1] - tails[:, 1:], np.abs(np.diff(tails)))


def _likelihood(own: Marginal, edges: Array) -> Array:
    centres, middles = np.array(own.centres), (edges[1:] + edges[:-1]) / 2
    posterior = _shares(edges, centres, np.full(centres.size, own.width)).sum(axis=0)
    inside = (edges[1:] > own.lower) & (edges[:-1] < own.upper)
    with np.errstate(divide="ignore"):
        logarithm = np.log(posterior * inside)
    return special.softmax(logarithm + own.prior_precision * (middles - own.prior_mean) ** 2 / 2)


def _log_sums(rows: Array, shares: Array) -> Array:
    return np.log(rows @ shares.T + np.finfo(float).tiny)
