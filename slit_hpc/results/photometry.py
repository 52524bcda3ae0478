"""The total flux of the lens galaxy, and the magnitudes that follow from fluxes."""

import math

import numpy as np
from threadpoolctl import threadpool_limits

from slit_hpc.inversion.blocks import LENS_LIGHT_BLOCKS
from slit_hpc.likelihood.galaxy_light import centre_of
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ModelValues
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.galaxy_flux.measurement import total_flux
from slit_hpc.results.galaxy_flux.sersic_posterior import Sersic
from slit_hpc.results.galaxy_flux.surroundings import Surroundings

_SAME_GALAXY_RADIUS = 0.3  # arcseconds from the main mass, within which light is that galaxy's


def magnitude(flux: Array, zero_point: float) -> Array:
    """The magnitude of each flux, or NaN where that is not positive."""
    return zero_point - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))


def lens_flux_draws(
    observation: Observation, values: ModelValues, fit: BandFit, job: Job | None = None
) -> Array:
    """Return draws of the total flux of the galaxy at the first mass, as a sum of pixel values.

    There are none if the job puts no light there, or if the image does not show it. The light that
    was fitted to the galaxy within the mask is not used, as it says little of the wings. If the
    `job` fixes the size and the index of a Sérsic profile there, those count as prior knowledge.
    """
    if (position := _galaxy_position(values)) is None:
        return np.empty(0)
    centre = complex(*observation.grid.shifted(fit.offset).to_pixel(*position))
    stated = _stated_profile(job, values, position, observation.grid.pixel_scale) if job else None
    with threadpool_limits(1):  # threads would reorder the sums
        surroundings = Surroundings(observation, Lens(values.mass), fit, centre)
        return total_flux(surroundings, centre, observation.psf, stated)


def _stated_profile(
    job: Job, values: ModelValues, position: tuple[float, float], pixel: float
) -> Sersic | None:
    """Return the galaxy's Sérsic profile, if the job gives it one of a fixed size and index.

    `position` is the galaxy's centre and `pixel` is the side of a pixel, both in arcseconds. The
    profile's radius is returned in pixels.
    """
    centred = (s for s in values.lens_light if "center_x" in s.values)
    parts = [s for s in centred if math.dist(centre_of(s.values), position) < _SAME_GALAXY_RADIUS]
    if len(parts) != 1:
        return None
    parameters = dict(job.parameters())
    radius, index = (parameters.get(f"{parts[0].label}.{k}") for k in ("R_sersic", "n_sersic"))
    if isinstance(radius, int | float) and isinstance(index, int | float) and radius > 0:
        return Sersic(radius / pixel, index)
    return None


def _galaxy_position(values: ModelValues) -> tuple[float, float] | None:
    """The centre of the lens light that is nearest to the first mass, in arcseconds."""
    mass = centre_of({"center_x": 0.0, "center_y": 0.0, **values.mass[0].values})
    centres = [centre_of(s.values) for s in values.lens_light if "center_x" in s.values]
    if near := [centre for centre in centres if math.dist(centre, mass) < _SAME_GALAXY_RADIUS]:
        return min(near, key=lambda centre: math.dist(centre, mass))
    return mass if any(s.profile in LENS_LIGHT_BLOCKS for s in values.lens_light) else None
