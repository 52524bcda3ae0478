"""The total flux of the lens galaxy, and magnitudes."""

import math

import numpy as np
from threadpoolctl import threadpool_limits

from slit_hpc.inference.likelihood.galaxy_light import centre_of
from slit_hpc.inversion.blocks import LENS_LIGHT_BLOCKS
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ModelValues
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.results.galaxy_flux.measurement import total_flux
from slit_hpc.results.galaxy_flux.surroundings import Surroundings

_SAME = 0.3  # arcseconds from the main mass, within which light is that galaxy's


def magnitude(flux: Array, zero_point: float) -> Array:
    """The magnitude of each flux, or NaN where that is not positive."""
    return zero_point - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))


def lens_flux_draws(observation: Observation, values: ModelValues, fit: BandFit) -> Array:
    """Draws of the total flux of the galaxy at the first mass, in the unit of a sum of pixels.

    There are none if the job puts no light there, or if the image does not show it. The job's own
    model of that light is not used: it serves the arcs, and beyond them it is as good as any other.
    """
    if (position := _galaxy_position(values)) is None:
        return np.empty(0)
    centre = complex(*observation.grid.shifted(fit.offset).to_pixel(*position))
    with threadpool_limits(1):  # threads would reorder the sums
        around = Surroundings(observation, values.mass, fit, centre)
        return total_flux(around, centre, observation.psf)


def _galaxy_position(values: ModelValues) -> tuple[float, float] | None:
    """The centre of the lens light that is nearest to the first mass, in arcseconds."""
    mass = centre_of({"center_x": 0.0, "center_y": 0.0, **values.mass[0].values})
    centres = [centre_of(s.values) for s in values.lens_light if "center_x" in s.values]
    if near := [centre for centre in centres if math.dist(centre, mass) < _SAME]:
        return min(near, key=lambda centre: math.dist(centre, mass))
    return mass if any(s.profile in LENS_LIGHT_BLOCKS for s in values.lens_light) else None
