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

_RANGE, _POINTS = (
    20.0,
    20_001,
)  # the factor about Planck's distance that is searched; and on how many
_HOPELESS = 1e-12  # the chance of so bad a fit, below which the delays give no distance


class Distance(NamedTuple):
    """What measured delays say."""

    draws: Array | None  # in Mpc, with no sheet. None if no distance explains the delays
    chance: float  # that their ratios fit this badly, or worse


class Planck(NamedTuple):
    """For one pair of redshifts, in the Planck 2018 cosmology."""

    distance: float  # D_Δt in Mpc
    hubble: float  # km/s/Mpc
    days: float  # for a square arcsecond and a Mpc


@functools.cache
def planck(redshifts: tuple[float, float]) -> Planck:
    """The cosmology is flat, so D_Δt follows from two comoving distances."""
    from astropy import constants, units
    from astropy.cosmology import Planck18

    lens, source = (Planck18.comoving_distance(z).to_value(units.Mpc) for z in redshifts)
    days = (units.Mpc / constants.c).to_value(units.day) * units.arcsec.to(units.rad) ** 2
    return Planck(float(lens * source / (source - lens)), float(Planck18.H0.value), float(days))


def sheets(delays: TimeDelays | None, rng: Generator, count: int) -> Array:
    """Draws of λ_int (1 - κ_ext) from the priors."""
    kappa = (delays.kappa_ext if delays else None) or (0.0, 0.0)
    internal = (delays.lambda_int if delays else None) or (1.0, 0.0)
    return rng.normal(*internal, count) * (1 - rng.normal(*kappa, count))


def distance_from(
    delays: TimeDelays, potentials: Array, redshifts: tuple[float, float], rng: Generator
) -> Distance:
    """Under a prior that is flat in ln D_Δt, with the potentials' draws taken as a Gaussian.

    The delays' ratios thus narrow the distance, but not the lens's own parameters.
    """
    cosmos, columns = planck(redshifts), [IMAGE_NAMES.index(name) for name in delays.images]
    reference = potentials[:, [IMAGE_NAMES.index(delays.reference)]]
    per_mpc = cosmos.days * (potentials[:, columns] - reference)
    spreads, axes = linalg.eigh(np.atleast_2d(np.cov(per_mpc.T)), delays.covariance)
    trials = cosmos.distance * np.geomspace(1 / _RANGE, _RANGE, _POINTS)[:, None]
    variances = 1 + trials**2 * spreads.clip(0)
    chi2 = np.sum(((delays.days - trials * per_mpc.mean(axis=0)) @ axes) ** 2 / variances, axis=1)
    cost = (chi2 + np.log(variances).sum(axis=1)) / 2
    best = int(cost.argmin())
    chance = float(special.chdtrc(max(len(columns) - 1, 1), chi2[best]))
    if best in (0, _POINTS - 1) or chance < _HOPELESS:
        return Distance(None, 0.0)
    return Distance(rng.choice(trials[:, 0], len(potentials), p=special.softmax(-cost)), chance)
