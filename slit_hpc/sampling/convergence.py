"""Whether a chain has converged: burn-in, autocorrelation time, effective size and R-hat."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slit_hpc.model.arrays import Array

DRIFT_LIMIT = 1.01
R_HAT_LIMIT = 1.1  # of Gelman & Rubin (1992). Walkers of 20 τ each give about 1.05 by chance
LEAST_TAUS = 20  # in the kept part of a chain; a shorter one cannot measure its own τ
_FEWEST_STEPS = 8
_BURN_IN, _LONG_BURN_IN = 5, 2  # one part in so many
_FIRST_CHECK, _CHECK_GAP = 20, 10  # steps
_CHECK_OCTAVES = 4  # later gaps are 1/16 to 1/8 of the chain's length
_LIVELY = 20  # accepted moves of the median walker, beside which one with none is stuck
# A walker has sunk if its upper quartile of ln p is this far below the median of all: a margin,
# plus so many times the gap between the 30th percentile and that median.
_SUNK_MARGIN, _SUNK_GAPS = 8, 10


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """Of one chain after its burn-in. Arrays go by parameter, and are NaN where it is too short."""

    steps: int
    burn_in: int
    tau: Array  # integrated autocorrelation time, in steps
    ess: Array
    drift: Array  # like R-hat, between the earlier and the later half of all walkers
    stranded: tuple[int, ...]  # walkers, which the other figures leave out
    target_ess: float
    samples: Array  # that are kept

    @cached_property
    def r_hat(self) -> Array:
        return np.array([rank_r_hat(values) for values in np.moveaxis(self.samples, 2, 0)])

    @property
    def long_enough(self) -> bool:
        kept = self.steps - self.burn_in
        return bool(self.ess.min() >= self.target_ess and kept >= LEAST_TAUS * self.tau.max())

    @property
    def steady(self) -> bool:
        return bool(self.drift.max() <= DRIFT_LIMIT)

    @property
    def mixed(self) -> bool:
        return bool(self.r_hat.max() <= R_HAT_LIMIT)

    @property
    def converged(self) -> bool:
        return self.long_enough and self.steady and not self.stranded and self.mixed

    def kept(self, values: Array) -> Array:
        """Samples or log-probabilities without the burn-in and the stranded walkers."""
        return _kept(values, self.burn_in, self.stranded)

    def __repr__(self) -> str:
        return f"<Convergence after {self.steps} steps: {self}>"

    def __str__(self) -> str:
        if np.isnan(self.tau).any():
            return "too short to judge"
        return f"tau {self.tau.max():.1f}, ESS {self.ess.min():.0f}, drift {self.drift.max():.3f}"


def diagnose(samples: Array, log_prob: Array, target_ess: float) -> Convergence:
    """The burn-in is the first fifth of the steps, or the first half if drift lasts longer."""
    steps = len(samples)
    stranded = _stranded(samples[steps // 2 :], log_prob[steps // 2 :])
    burn_in = steps // _BURN_IN
    if _drifts(_kept(samples, burn_in, stranded), _kept(log_prob, burn_in, stranded)):
        burn_in = steps // _LONG_BURN_IN
    kept = _kept(samples, burn_in, stranded)
    series = [kept[:, :, i] for i in range(kept.shape[2])]
    tau = np.array([autocorrelation_time(values) for values in series])
    drift = np.array([drift_of(values) for values in series])
    ess = kept.shape[0] * kept.shape[1] / tau
    return Convergence(steps, burn_in, tau, ess, drift, stranded, target_ess, kept)


def is_check_step(step: int) -> bool:
    """Convergence is judged at fixed steps, so that a resumed run ends where a whole one does."""
    gap = max(_CHECK_GAP, 2 ** (step.bit_length() - _CHECK_OCTAVES))
    return step >= _FIRST_CHECK and step % gap == 0


def autocorrelation_time(values: Array) -> float:
    """τ of a (steps, walkers) series, by the initial monotone sequence of Geyer (1992).

    Deviations are from the mean of all walkers, so walkers that stay apart lengthen τ. With each
    walker's own mean, as in emcee, a short chain would look better than it is.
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
    """The rank-normalised split R-hat of Vehtari et al. (2021), with each walker as a chain."""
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
    """R-hat between the two halves of a (steps, walkers) series, in location or in spread."""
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
    return any(drift_of(values) > DRIFT_LIMIT for values in series)


def _stranded(samples: Array, log_prob: Array) -> tuple[int, ...]:
    """Walkers that never moved while most moved often, or that stayed far below the rest."""
    if len(samples) < _FEWEST_STEPS:
        return ()
    moves = (np.diff(samples, axis=0) != 0).any(axis=2).sum(axis=0)
    frozen = (moves == 0) & (np.median(moves) >= _LIVELY)
    low, middle = np.quantile(log_prob, [0.3, 0.5])
    sunk = np.quantile(log_prob, 0.75, axis=0) < middle - _SUNK_MARGIN - _SUNK_GAPS * (middle - low)
    return tuple(np.flatnonzero(frozen | sunk).tolist())
