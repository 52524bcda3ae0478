"""The mean and the intrinsic scatter of a parameter among lenses, from each one's posterior.

The population is a Gaussian, cut to each lens's bounds. A lens's likelihood is its posterior over
its prior, and is integrated against that Gaussian on a grid (Hogg, Myers & Bovy 2010).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Free

FEWEST = 3  # lenses from which a population is inferred
_KERNELS = 48  # Gaussians that stand for one chain's posterior
_SMOOTHING = 0.5  # a kernel's width over the posterior's. Narrower ones leave the tails too thin
_BINS = 400  # of the parameter, between its bounds
_GRID_SIDE = 48  # points along each axis of the grid of means and scatters
_ZOOMS = 4  # grids in turn, each over the likely part of the one before
_NEGLIGIBLE = 12.0  # in ln p below the peak, outside which the next grid ends


class Marginal(NamedTuple):
    """One lens's posterior of the parameter, as a sum of equal Gaussians, and the prior it had."""

    centres: Sequence[float]
    width: float
    lower: float
    upper: float
    prior_mean: float = 0.0
    prior_precision: float = 0.0  # 1 / sd² of a Gaussian prior, and 0 for a flat one

    @classmethod
    def of_gaussian(cls, mean: float, sd: float, prior: Free) -> "Marginal":
        """Make the marginal of a best fit. A prior narrower than its error is widened to that."""
        precision = min(prior.sd**-2, sd**-2) if prior.sd else 0.0
        return cls([mean], sd, prior.min, prior.max, prior.mean or 0.0, precision)

    @classmethod
    def of_samples(cls, samples: Array, prior: Free) -> "Marginal":
        """Make the marginal of a chain's samples, with the same mean and variance."""
        mean, sd = float(samples.mean()), float(samples.std())
        shape = np.quantile(samples, (np.arange(_KERNELS) + 0.5) / _KERNELS)
        shape = (shape - shape.mean()) / max(shape.std(), np.finfo(float).tiny)
        centres = mean + sd * np.sqrt(1 - _SMOOTHING**2) * shape
        whole = cls.of_gaussian(mean, sd, prior)
        return whole._replace(centres=centres.round(5).tolist(), width=_SMOOTHING * sd)


class Population(NamedTuple):
    """The population's mean and intrinsic scatter, each as a posterior mean with its error.

    The priors of both are flat within the lenses' bounds.
    """

    lenses: int
    mean: float
    mean_sd: float
    scatter: float
    scatter_sd: float


def infer_population(marginals: Sequence[Marginal]) -> Population:
    """Infer the population's mean and scatter from the posteriors of at least `FEWEST` lenses.

    The scatter may be up to half of the range between the bounds.
    """
    low, high = min(m.lower for m in marginals), max(m.upper for m in marginals)
    edges = np.linspace(low, high, _BINS + 1)
    likelihoods = np.array([_likelihood(m, edges) for m in marginals])
    bounds, counts = np.unique([(m.lower, m.upper) for m in marginals], axis=0, return_counts=True)
    allowed = (edges[1:] > bounds[:, :1]) & (edges[:-1] < bounds[:, 1:])
    box = np.array([[low, high], [0, (high - low) / 2]])
    for _ in range(_ZOOMS):
        steps = np.ptp(box, axis=1) / _GRID_SIDE
        axes = box[:, :1] + steps[:, None] * (np.arange(_GRID_SIDE) + 0.5)
        grid = np.reshape(np.meshgrid(*axes), (2, -1))
        log_p = np.concatenate(
            [
                _log_sums(likelihoods, shares).sum(axis=0) - counts @ _log_sums(allowed, shares)
                for shares in np.array_split(_shares(edges, *grid), _GRID_SIDE)
            ]
        )
        likely = grid[:, log_p > log_p.max() - _NEGLIGIBLE]
        box = np.c_[likely.min(axis=1) - steps, likely.max(axis=1) + steps].clip(*box.T[..., None])
    weights = special.softmax(log_p)
    mean, scatter = means = grid @ weights
    mean_sd, scatter_sd = np.sqrt((grid - means[:, None]) ** 2 @ weights)
    return Population(len(marginals), *map(float, (mean, mean_sd, scatter, scatter_sd)))


def _shares(edges: Array, means: Array, sds: Array) -> Array:
    """Return the probability of each Gaussian in each bin, as a (Gaussians, bins) array.

    Upper tails are mirrored into lower ones, as their differences would otherwise round to 0.
    """
    z = (edges - means[:, None]) / sds[:, None]
    tails = special.ndtr(-np.abs(z))
    straddling = (z[:, :-1] < 0) & (z[:, 1:] >= 0)
    return np.where(straddling, 1 - tails[:, :-1] - tails[:, 1:], np.abs(np.diff(tails)))


def _likelihood(marginal: Marginal, edges: Array) -> Array:
    """Return one lens's likelihood in each bin, which is its posterior divided by its prior."""
    centres, middles = np.array(marginal.centres), (edges[1:] + edges[:-1]) / 2
    posterior = _shares(edges, centres, np.full(centres.size, marginal.width)).sum(axis=0)
    inside = (edges[1:] > marginal.lower) & (edges[:-1] < marginal.upper)
    with np.errstate(divide="ignore"):
        logarithm = np.log(posterior * inside)
    return special.softmax(
        logarithm + marginal.prior_precision * (middles - marginal.prior_mean) ** 2 / 2
    )


def _log_sums(rows: Array, shares: Array) -> Array:
    return np.log(rows @ shares.T + np.finfo(float).tiny)
