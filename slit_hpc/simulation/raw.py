"""A mock as a survey would deliver it: under a bright galaxy, with a neighbour and cosmic rays.

The galaxy is of a kind that no profile of the fit has, so that a test on it means something.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Brightness
from slit_hpc.simulation.camera import CAMERAS, as_stored, cosmic_rays, unit_noise
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.galaxies import twisted
from slit_hpc.simulation.mock import Mock
from slit_hpc.simulation.render import photograph
from slit_hpc.simulation.suite import follow

_FIELD_SIDE = 5.5  # the side of a raw image, in θ_E

_GALAXY_FLUX, _NEIGHBOUR_FLUX = (12, 25), (0.15, 0.3)  # ranges, in units of the arcs' flux
_NEIGHBOUR_DISTANCE = 1.7, 2.1  # the range of its distance from the lens, in θ_E
_HITS_PER_PIXEL = 0.003  # the number of cosmic rays per pixel


def raw_mock(recipe: Recipe, seed: int) -> Mock:
    """Make a recipe's lens on a wide field, with a bright galaxy, a neighbour and cosmic rays.

    The recipe must state its camera and its θ_E.
    """
    if recipe.lens_light:
        raise InputError("--raw has a lens galaxy of its own, so it does not go with --lens-light")
    assert recipe.theta_e and recipe.camera
    side = recipe.pixels or math.ceil(
        _FIELD_SIDE * recipe.theta_e / CAMERAS[recipe.camera].pixel_scale
    )
    mock = follow(replace(recipe, pixels=side), 0, seed)
    return _as_delivered(mock, np.random.default_rng([seed, 0, 6]))


def _as_delivered(mock: Mock, rng: Generator) -> Mock:
    """Add the galaxy, the neighbour and cosmic rays to a mock, with new noise and no mask."""
    observation, truth = mock.job.observation, mock.truth
    theta_E, e1, e2, x0, y0 = (
        truth.parameters[f"mass0.{key}"] for key in ("theta_E", "e1", "e2", "center_x", "center_y")
    )
    arcs, centre = truth.lensed_source.sum(), complex(x0, y0)
    shape = 1.2 * complex(e1, e2) + complex(*rng.normal(0, 0.02, 2))
    light = _image(twisted(centre, shape, theta_E * rng.uniform(0.9, 1.4), 4), observation)
    place = centre + theta_E * rng.uniform(*_NEIGHBOUR_DISTANCE) * np.exp(2j * np.pi * rng.random())
    neighbour = _image(
        twisted(place, complex(*rng.normal(0, 0.1, 2)), 0.15 * theta_E, 1), observation
    )
    light = arcs * (rng.uniform(*_GALAXY_FLUX) * light + rng.uniform(*_NEIGHBOUR_FLUX) * neighbour)
    truth, camera = replace(truth, lens_light=light), CAMERAS[str(mock.traits["camera"])]
    image = truth.image + camera.noise(truth.image) * unit_noise(
        light.shape, observation.correlation, rng
    )
    image += camera.background_rms * cosmic_rays(
        light.shape, round(_HITS_PER_PIXEL * light.size), rng
    )
    image, noise = as_stored(image), as_stored(camera.noise(image))
    observation = replace(observation, image=image, noise=noise, mask=np.ones(light.shape, bool))
    traits = {**mock.traits, "neighbour_x": place.real, "neighbour_y": place.imag}
    return Mock(mock.job.with_observation(observation), truth, traits)


def _image(brightness: Brightness, observation: Observation) -> Array:
    """The blurred image of a light profile, scaled to unit flux within the frame.

    It includes the light that the PSF carries in from beyond the frame.
    """
    grid, frame = observation.grid, max(observation.psf.shape) // 2
    rows, columns = (n + 2 * frame for n in grid.shape)
    wider, psf = PixelGrid((rows, columns), grid.matrix, grid.centre), observation.effective_psf
    image = photograph(brightness, wider, psf or observation.psf, rays=3)[
        frame:-frame, frame:-frame
    ]
    return image / image.sum()
