"""Each image of a quasar over draws of the lens: its place, magnification, potential and flux."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from slit_hpc.inference.likelihood.astrometry import Astrometry
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace, Setting
from slit_hpc.operators.marginalisation import Coupling
from slit_hpc.profiles.lens import linearise
from slit_hpc.profiles.multipole_terms import multipole_terms
from slit_hpc.profiles.potentials import fermat_potential
from slit_hpc.profiles.registry import lookup

# Errors that no fit can see, as mocks have them. Neither bears on the lens's shape.
_CENTRE = 0.04  # pixels, by which the middle of a lopsided PSF is a matter of convention
_NUCLEUS = 0.012  # of a flux, for the host's nucleus in it


class ImageDraws(NamedTuple):
    """A row for each draw, and then an entry for each image."""

    positions: Array  # x and y, as measured
    magnifications: Array  # negative at saddle points
    potentials: Array | None  # Fermat's, in square arcseconds; None if a profile has no potential
    fluxes: dict[str, Array]  # as measured, by exposure
    sources: Array  # one x and y


def draw_images(job: Job, astrometry: Astrometry, thetas: Array, rng: Generator) -> ImageDraws:
    """What the likelihood marginalised is drawn again: the quasar's position, and the multipoles.

    Only the images' positions inform those multipoles, so they scatter a little too widely.
    """
    space, count = ParameterSpace(job), len(thetas)
    has_potential = all(lookup("mass", c.profile).potential for c in job.mass)
    positions, magnifications, potentials, sources = [], [], [], []
    for theta in thetas:
        placed, mass = astrometry.placed(theta), space.values(theta).mass
        source = placed.source + _scatter(placed.source_covariance, rng)
        if terms := multipole_terms(job, mass):
            coupling = Coupling(placed.multipoles)
            amplitudes = coupling.amplitudes(placed.misses) + _scatter(coupling.covariance, rng)
            source += amplitudes @ placed.source_response
            mass = (*mass, *map(_scaled, terms, amplitudes))
        beta, jacobians = linearise(mass, *placed.positions.T)
        steps = np.linalg.solve(np.moveaxis(jacobians, -1, 0), (source - beta.T)[..., None])
        x, y = (placed.positions + steps[..., 0]).T  # where this lens puts them
        (a, b), (c, d) = linearise(mass, x, y)[1]
        positions.append(placed.positions)
        magnifications.append(1 / (a * d - b * c))
        potentials += [fermat_potential(mass, x, y, source)] if has_potential else []
        sources.append(source)
    errors = _scatter(astrometry.fits[astrometry.name].covariance, rng, count)
    pixel = job.bands[astrometry.name].observation.grid.pixel_scale
    fluxes = {
        name: fit.fluxes * rng.normal(1, _NUCLEUS, (count, fit.fluxes.size))
        + _scatter(fit.flux_covariance, rng, count)
        for name, fit in astrometry.fits.items()
    }
    return ImageDraws(
        positions + errors.reshape(count, -1, 2) + rng.normal(0, _CENTRE * pixel, (count, 1, 2)),
        np.array(magnifications),
        np.array(potentials) if has_potential else None,
        fluxes,
        np.array(sources),
    )


def _scatter(covariance: Array, rng: Generator, *count: int) -> Array:
    return rng.normal(size=(*count, len(covariance))) @ np.linalg.cholesky(covariance).T


def _scaled(term: Setting, amplitude: float) -> Setting:
    scaled = {key: amplitude * term.values[key] for key in ("a_cos", "a_sin")}
    return term._replace(values=term.values | scaled)
