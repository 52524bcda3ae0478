"""Whether a chain has converged: burn-in, autocorrelation time, effective size and R-hat."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.sampling import SAMPLING

_FEWEST_STEPS = 8  # below which no diagnostic is computed
_FIRST_CHECK, _CHECK_GAP = 20, 10  # steps before the first check of convergence, and between two
_CHECK_OCTAVES = 4  # later gaps between checks are 1/16 to 1/8 of the chain's length


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """The convergence diagnostics of one chain, after its burn-in.

    `tau`, `ess`, `drift` and `r_hat` have one entry for each parameter, which is NaN if the chain
    is too short to judge.

    Attributes:
        steps: The length of the whole chain.
        burn_in: The number of steps that are dropped from its start.
        tau: The integrated autocorrelation time, in steps.
        ess: The effective sample size, which is the number of kept samples over `tau`.
        drift: R-hat between the earlier and the later half of the steps, over all walkers.
        stranded: The indices of the walkers that are stuck, which the other figures leave out.
        target_ess: The effective sample size that the job asks for.
        samples: The samples that are kept, with the shape (steps, walkers, parameters).
    """

    steps: int
    burn_in: int
    tau: Array
    ess: Array
    drift: Array
    stranded: tuple[int, ...]
    target_ess: float
    samples: Array

    @cached_property
    def r_hat(self) -> Array:
        """The rank-normalised split R-hat between the walkers, for each parameter."""
        return np.array([rank_r_hat(values) for values in np.moveaxis(self.samples, 2, 0)])

    @property
    def long_enough(self) -> bool:
        """Whether the chain has enough effective samples, and enough autocorrelation times."""
        kept = self.steps - self.burn_in
        needed = SAMPLING.least_autocorrelation_times * self.tau.max()
        return bool(self.ess.min() >= self.target_ess and kept >= needed)

    @property
    def steady(self) -> bool:
        """Whether the earlier and the later half of the chain agree."""
        return bool(self.drift.max() <= SAMPLING.largest_drift)

    @property
    def mixed(self) -> bool:
        """Whether the walkers agree with each other."""
        return bool(self.r_hat.max() <= SAMPLING.largest_r_hat)

    @property
    def converged(self) -> bool:
        """Whether the chain is long enough, steady and mixed, and has no stranded walker."""
        return self.long_enough and self.steady and not self.stranded and self.mixed

    def kept(self, values: Array) -> Array:
        """Drop the burn-in and the stranded walkers from a (steps, walkers, ...) array."""
        return _kept(values, self.burn_in, self.stranded)

    def __repr__(self) -> str:
        return f"<Convergence after {self.steps} steps: {self}>"

    def __str__(self) -> str:
        if np.isnan(self.tau).any():
            return "too short to judge"
        return f"tau {self.tau.max():.1f}, ESS {self.ess.min():.0f}, drift {self.drift.max():.3f}"


def diagnose(samples: Array, log_prob: Array, target_ess: float) -> Convergence:
    """Measure the convergence of a chain.

    `samples` has the shape (steps, walkers, parameters), and `log_prob` (steps, walkers). The
    burn-in is the first fifth of the steps, or the first half if the drift lasts longer.
    """
    steps = len(samples)
    stranded = _stranded(samples[steps // 2 :], log_prob[steps // 2 :])
    burn_in = steps // SAMPLING.burn_in_divisor
    if _drifts(_kept(samples, burn_in, stranded), _kept(log_prob, burn_in, stranded)):
        burn_in = steps // SAMPLING.long_burn_in_divisor
    kept = _kept(samples, burn_in, stranded)
    series = [kept[:, :, i] for i in range(kept.shape[2])]
    tau = np.array([autocorrelation_time(values) for values in series])
    drift = np.array([drift_of(values) for values in series])
    ess = kept.shape[0] * kept.shape[1] / tau
    return Convergence(steps, burn_in, tau, ess, drift, stranded, target_ess, kept)


def is_check_step(step: int) -> bool:
    """Return whether convergence is judged after that many steps.

    Those steps are fixed, so that a resumed run ends where an uninterrupted one does.
    """
    gap = max(_CHECK_GAP, 2 ** (step.bit_length() - _CHECK_OCTAVES))
    return step >= _FIRST_CHECK and step % gap == 0


def autocorrelation_time(values: Array) -> float:
    """Return the integrated autocorrelation time τ of a (steps, walkers) series, in steps.

    The sum is cut off by the initial monotone sequence of Geyer (1992). Deviations are taken from
    the mean of all walkers, so walkers that stay apart lengthen τ. emcee subtracts each walker's
    own mean, which misses them, and makes a short chain look better than it is.
    """
    steps = len(values)
    if steps < _FEWEST_STEPS or np.ptp(values) == 0:
        return math.nan
    size = 1 << (2 * steps - 1).bit_length()
    spectra = np.fft.rfft(np.ascontiguousarray(values.T) - values.mean(), size)
    covariance = np.fft.irfft((spectra.real**2 + spectra.imag**2).sum(axis=0))[:steps]
    covariance /= np.arange(steps, 0, -1)
    pairs = (covariance[: steps - steps % 2] / covariance[0]).reshape(-1, 2).sum(axis=1)
    return max(1.0, float(2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1))


def rank_r_hat(values: Array) -> float:
    """Return the rank-normalised split R-hat (Vehtari et al. 2021), with each walker as a chain."""
    from scipy.special import ndtri

    half = len(values) // 2
    if len(values) < _FEWEST_STEPS or np.ptp(values) == 0:
        return math.nan
    chains, ratios = np.hstack([values[:half], values[-half:]]), []
    for series in chains, np.abs(chains - np.median(chains)):
        _, which, counts = np.unique(series, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - (counts - 1) / 2)[which.reshape(series.shape)]
        z = ndtri((ranks - 3 / 8) / (series.size + 1 / 4))
        ratios.append(z.mean(axis=0).var(ddof=1) / max(z.var(axis=0, ddof=1).mean(), 1e-12))
    return math.sqrt((half - 1) / half + max(ratios))


def drift_of(values: Array) -> float:
    """Return R-hat between the halves of a (steps, walkers) series, in its mean or its spread."""
    half = len(values) // 2
    if len(values) < _FEWEST_STEPS or np.ptp(values) == 0:
        return math.nan
    halves = np.stack([values[:half].ravel(), values[-half:].ravel()])
    folded = np.abs(halves - np.median(halves))
    tiny = np.finfo(float).tiny
    ratios = [
        x.mean(axis=1).var(ddof=1) / max(x.var(axis=1).mean(), tiny) for x in (halves, folded)
    ]
    return math.sqrt(1 + max(ratios))


def _kept(values: Array, burn_in: int, stranded: tuple[int, ...]) -> Array:
    return np.delete(values[burn_in:], stranded, axis=1) if stranded else values[burn_in:]


def _drifts(samples: Array, log_prob: Array) -> bool:
    series = [log_prob, *np.moveaxis(samples, 2, 0)]
    return any(drift_of(values) > SAMPLING.largest_drift for values in series)


def _stranded(samples: Array, log_prob: Array) -> tuple[int, ...]:
    """Return the walkers that never moved while most moved often, or stayed far below the rest."""
    if len(samples) < _FEWEST_STEPS:
        return ()
    moves = (np.diff(samples, axis=0) != 0).any(axis=2).sum(axis=0)
    frozen = (moves == 0) & (np.median(moves) >= SAMPLING.lively_moves)
    low, middle = np.quantile(log_prob, [0.3, 0.5])
    floor = middle - SAMPLING.sunk_margin - SAMPLING.sunk_gaps * (middle - low)
    sunk = np.quantile(log_prob, 0.75, axis=0) < floor
    return tuple(np.flatnonzero(frozen | sunk).tolist())
