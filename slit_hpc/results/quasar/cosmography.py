"""Time delays from Fermat potentials, and a distance from measured delays (Refsdal 1964).

    Δt = D_Δt Δφ λ_int (1 - κ_ext) / c,    D_Δt = (1 + z_l) D_l D_s / D_ls

Δφ is that of the fitted lens. The two sheets of mass change no image, so only priors bound them.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg, special

from slit_hpc.model.arrays import Array
from slit_hpc.model.quasar import IMAGE_NAMES, TimeDelays

_SEARCH_FACTOR = 20.0  # the factor about Planck's distance that is searched
_TRIAL_DISTANCES = 20_001  # distances that are tried
_LEAST_FIT_CHANCE = 1e-12  # the chance of so bad a fit, below which the delays give no distance
_LEAST_SIGN_CHANCE = 0.005  # the chance of a delay's sign, below which it contradicts the lens
_UNBOUNDED = 0.02  # of the likelihood's peak. More at an end of the search bounds no distance
_DETECTION_SIGMA = 4.0  # σ, by which the delays must differ from zero to count as measured


class Distance(NamedTuple):
    """What measured delays say of the time-delay distance."""

    draws: Array | None  # in Mpc, with no sheet. None if the delays give no distance
    chance: float = 0.0  # that noise makes the delays' ratios fit this badly, or worse
    reversed: tuple[str, ...] = ()  # the images whose delays have the wrong sign
    is_vague: bool = False  # whether the delays' errors are too large to bound the distance

    def __repr__(self) -> str:
        if self.draws is None:
            return "<Distance: the delays give none>"
        return f"<Distance: {self.draws.mean():.0f} ± {self.draws.std():.0f} Mpc>"


class Planck(NamedTuple):
    """The constants that turn Fermat potentials into delays, in the Planck 2018 cosmology."""

    distance: float  # D_Δt in Mpc
    hubble: float  # H0 in km/s/Mpc
    days: float  # the delay for a Δφ of one square arcsecond and a D_Δt of one Mpc


@functools.cache
def planck(redshifts: tuple[float, float]) -> Planck:
    """Return the constants for a lens's and a source's redshift.

    The cosmology is flat, so D_Δt = χ_l χ_s / (χ_s − χ_l), where χ is the comoving distance.
    """
    from astropy import constants, units
    from astropy.cosmology import Planck18

    lens, source = (Planck18.comoving_distance(z).to_value(units.Mpc) for z in redshifts)
    days = (units.Mpc / constants.c).to_value(units.day) * units.arcsec.to(units.rad) ** 2
    return Planck(float(lens * source / (source - lens)), float(Planck18.H0.value), float(days))


def sheet_draws(delays: TimeDelays, rng: Generator, count: int) -> dict[str, Array]:
    """Return draws of κ_ext and λ_int, if they have priors. They are shuffled quantiles."""
    normal = special.ndtri(_shares(count))
    priors = delays.sheets.items()
    return {key: prior[0] + prior[1] * rng.permutation(normal) for key, prior in priors if prior}


def distance_from(
    delays: TimeDelays, potentials: Array, redshifts: tuple[float, float], rng: Generator
) -> Distance:
    """Infer a time-delay distance for each row of a (draws, images) array of Fermat potentials.

    The prior on ln D_Δt is flat. The potentials' draws are taken as a Gaussian, so the delays'
    ratios narrow the distance, but not the lens's own parameters. That Gaussian's tails reach
    across zero, where no lens does, so the delays' signs are tested against the draws themselves.
    """
    cosmos, columns = planck(redshifts), [IMAGE_NAMES.index(name) for name in delays.images]
    reference = potentials[:, [IMAGE_NAMES.index(delays.reference)]]
    per_mpc = cosmos.days * (potentials[:, columns] - reference)
    if wrong := _reversed(delays, per_mpc):
        return Distance(None, reversed=wrong)
    spreads, axes = linalg.eigh(np.atleast_2d(np.cov(per_mpc.T)), delays.covariance)
    measured, mean = delays.days @ axes, per_mpc.mean(axis=0) @ axes  # with unit errors
    trials = cosmos.distance * np.geomspace(1 / _SEARCH_FACTOR, _SEARCH_FACTOR, _TRIAL_DISTANCES)
    variances = 1 + trials[:, None] ** 2 * spreads.clip(0)
    chi2 = np.sum((measured - trials[:, None] * mean) ** 2 / variances, axis=1)
    likelihood = special.softmax(-(chi2 + np.log(variances).sum(axis=1)) / 2)
    chance = float(special.chdtrc(max(len(columns) - 1, 1), chi2[likelihood.argmax()]))
    if chance < _LEAST_FIT_CHANCE or likelihood[[0, -1]].max() > _UNBOUNDED * likelihood.max():
        is_vague = measured @ mean > 0 and np.linalg.norm(measured) < _DETECTION_SIGMA
        return Distance(None, is_vague=bool(is_vague))
    # Quantiles have no chance outliers. The lens with the longest delays gets the least distance.
    quantiles = trials[np.searchsorted(likelihood.cumsum(), _shares(len(per_mpc)))]
    jittered = measured + rng.normal(size=per_mpc.shape)
    order = np.argsort(np.argsort((jittered @ mean) / (per_mpc @ axes @ mean)))
    return Distance(quantiles[order], chance)


def _reversed(delays: TimeDelays, per_mpc: Array) -> tuple[str, ...]:
    """Return the images whose measured delay has the opposite sign to the lens's prediction.

    The chance of a sign allows for both the scatter of the lens's draws and the delay's own error.
    """
    days = np.array(delays.days)
    by_the_lens = np.mean(per_mpc * days > 0, axis=0)
    by_the_noise = special.ndtr(-np.abs(days) / np.sqrt(np.diag(delays.covariance)))
    chances = zip(delays.images, by_the_lens + by_the_noise, strict=True)
    return tuple(name for name, chance in chances if chance < _LEAST_SIGN_CHANCE)


def _shares(count: int) -> Array:
    """Return the middles of `count` equal steps from 0 to 1."""
    return (np.arange(count) + 0.5) / count
