"""Each image of a quasar over draws of the lens: its place, magnification, potential and flux."""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from slit_hpc.errors import SolveError
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.operators.marginalisation import Coupling
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.multipole_terms import multipoles_at
from slit_hpc.profiles.registry import lookup

# Two errors that a fit cannot measure, at the sizes that mocks show. Neither changes the lens.
_PSF_CENTRE_ERROR = 0.04  # pixels, by which the middle of a lopsided PSF is a matter of convention
_NUCLEUS_ERROR = 0.012  # of an image's flux, which may be the host's nucleus
_MOST_EXCESS_CHI2 = 20.0  # above the median draw's. Noise in six numbers gives it once in 3,000
_DIFFERENCE_STEP = 0.01  # of a parameter's error, for central differences
_CORRECTIONS = 3  # iterations that move a draw back to the lenses that fit the images


class ImageDraws(NamedTuple):
    """A quasar's images over draws of the lens. Each array has the draws on its first axis."""

    thetas: Array  # the draws of the lens that make these images
    positions: Array  # (draws, images, 2): the measured x and y, in arcseconds
    magnifications: Array  # negative at saddle points
    potentials: Array | None  # Fermat's, in square arcseconds; None if a profile has no potential
    fluxes: dict[str, Array]  # (draws, images): the measured fluxes, for each band
    sources: Array  # (draws, 2): the quasar's x and y in the source plane, in arcseconds


class _Draw(NamedTuple):
    """One draw of the lens with its multipoles, and what it does at the measured positions."""

    theta: Array
    lens: Lens
    source: Array
    positions: Array
    magnifications: Array
    parities: Array  # 1 at a minimum of the arrival time, and -1 at a saddle point
    chi2: float  # of the predicted positions against the measured ones


def laplace_draws(
    astrometry: Astrometry, space: ParameterSpace, pilot: PilotState, count: int
) -> Array:
    """Return `count` draws of θ about the best fit, each of which still makes the quasar's images.

    The lenses that fit the images' positions lie on a curved surface in θ. Laplace's Gaussian is
    tangent to that surface, so its far draws miss the images. Each draw is moved back, by fitting
    away the part of its miss that is not linear in θ. Across the surface, the draws are no wider
    than the positions alone allow.
    """
    best, root = pilot.theta, np.linalg.cholesky(pilot.covariance)
    placed = astrometry.placed(best)
    response = np.transpose([Coupling(placed.multipoles).forward(r) for r in placed.response.T])

    def lens(normal: Array) -> Array:
        theta = best + root @ normal
        return np.where(pilot.periods > 0, theta, np.clip(theta, space.lower, space.upper))

    def misses(normal: Array) -> Array:
        """Return the misses under the best fit's Jacobians, which keep them free of poles."""
        return response @ astrometry.scatter(lens(normal))

    at_best, steps = misses(np.zeros(best.size)), _DIFFERENCE_STEP * np.eye(best.size)
    slopes = np.array([misses(step) - misses(-step) for step in steps]).T / (2 * _DIFFERENCE_STEP)
    left, sizes, right = np.linalg.svd(slopes, full_matrices=False)
    gain = right.T * (sizes / np.maximum(sizes**2, 1)) @ left.T
    excess = right.T * (1 - 1 / np.maximum(sizes, 1)) @ right

    def bent(normal: Array) -> Array:
        drawn = normal
        for _ in range(_CORRECTIONS):
            normal = drawn - gain @ (misses(normal) - at_best - slopes @ normal)
        return lens(normal)

    normals = np.random.default_rng(0).normal(size=(count // 2, best.size))
    normals -= normals @ excess
    return np.array([bent(normal) for normal in np.vstack([normals, -normals])])


def draw_images(job: Job, astrometry: Astrometry, thetas: Array, rng: Generator) -> ImageDraws:
    """Return the images under each row of `thetas`, without the lenses that do not make them.

    The likelihood marginalised the quasar's position and the multipoles, so those are drawn again
    for each lens. Only the images' positions inform the multipoles here, so they scatter a little
    too widely.
    """
    space, draws = ParameterSpace(job), []
    for theta in thetas:
        with suppress(SolveError, np.linalg.LinAlgError):  # an image lies on a critical curve
            draws.append(_draw(job, astrometry, theta, Lens.at(space, theta), rng))
    draws = _matching(draws)
    count, potentials = len(draws), None
    if all(lookup("mass", c.profile).potential for c in job.mass):
        # The potential is stationary at an image, so the measured position serves for the lens's.
        potentials = np.array(
            [d.lens.fermat_potential(d.positions[:, 0], d.positions[:, 1], d.source) for d in draws]
        )
    errors = _scatter(astrometry.fits[astrometry.name].covariance, rng, count).reshape(count, -1, 2)
    errors += rng.normal(
        0,
        _PSF_CENTRE_ERROR * job.bands[astrometry.name].observation.grid.pixel_scale,
        (count, 1, 2),
    )
    fluxes = {
        name: fit.fluxes * rng.normal(1, _NUCLEUS_ERROR, (count, fit.fluxes.size))
        + _scatter(fit.flux_covariance, rng, count)
        for name, fit in astrometry.fits.items()
    }
    return ImageDraws(
        np.array([draw.theta for draw in draws]),
        np.array([draw.positions for draw in draws]) + errors,
        np.array([draw.magnifications for draw in draws]),
        potentials,
        fluxes,
        np.array([draw.source for draw in draws]),
    )


def _draw(job: Job, astrometry: Astrometry, theta: Array, lens: Lens, rng: Generator) -> _Draw:
    placed = astrometry.placed(theta)
    source = placed.source + _scatter(placed.source_covariance, rng)
    if len(placed.multipoles):
        coupling = Coupling(placed.multipoles)
        amplitudes = coupling.amplitudes(placed.misses) + _scatter(coupling.covariance, rng)
        source += amplitudes @ placed.source_response
        lens = lens.plus(*multipoles_at(job, lens, amplitudes))
    beta, jacobians = lens.linearise(*placed.positions.T)
    jacobians = np.moveaxis(jacobians, -1, 0)
    steps = np.linalg.solve(jacobians, (source - beta.T)[..., None])[..., 0]
    mu = lens.magnification(*(placed.positions + steps).T)  # where this lens puts the images
    parities = np.sign(np.linalg.det(jacobians))
    is_sound = np.isfinite(mu).all() and np.all(np.sign(mu) == parities)
    chi2 = float(np.square(astrometry.whitener @ steps.ravel()).sum()) if is_sound else np.inf
    return _Draw(theta, lens, source, placed.positions, mu, parities, chi2)


def _matching(draws: list[_Draw]) -> list[_Draw]:
    """Keep the draws that make the measured images.

    A draw is left out if a critical curve has crossed one of the images. So is one whose curve
    comes so near that an image is far from its measured position, or far too bright.
    """
    if len(draws := [draw for draw in draws if np.isfinite(draw.chi2)]) < 2:
        raise SolveError("no draw of the lens makes the quasar's images")
    usual = Counter(tuple(draw.parities) for draw in draws).most_common(1)[0][0]
    draws = [draw for draw in draws if tuple(draw.parities) == usual]
    limit = np.median([draw.chi2 for draw in draws]) + _MOST_EXCESS_CHI2
    draws = [draw for draw in draws if draw.chi2 < limit]
    ratios = np.log(np.abs([draw.magnifications for draw in draws]))
    ratios -= ratios.mean(axis=1, keepdims=True)
    changes = np.abs(ratios - np.median(ratios, axis=0)).max(axis=1)
    limit = np.median(changes) + np.log(GRADING.quasar_flux_anomaly)
    return [draw for draw, change in zip(draws, changes, strict=True) if change < limit]


def _scatter(covariance: Array, rng: Generator, *count: int) -> Array:
    """Draw vectors from a Gaussian with a mean of zero and that covariance."""
    return rng.normal(size=(*count, len(covariance))) @ np.linalg.cholesky(covariance).T
