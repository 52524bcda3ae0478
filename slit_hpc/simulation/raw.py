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
from slit_hpc.simulation.camera import CAMERAS, unit_noise
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.mock import Mock
from slit_hpc.simulation.render import photograph
from slit_hpc.simulation.suite import follow

_FIELD_SIDE = 5.5  # the side of a raw image, in θ_E

_GALAXY_FLUX, _NEIGHBOUR_FLUX = (12, 25), (0.15, 0.3)  # ranges, in units of the arcs' flux
_TWIST = 0.2  # radians of position angle for each e-fold in radius
_BOXINESS = 0.01  # the amplitude of the isophotes' cos 4φ term, as a share of their radius
_NEIGHBOUR_DISTANCE = 1.7, 2.1  # the range of its distance from the lens, in θ_E
_HITS_PER_PIXEL = 0.003  # the number of cosmic rays per pixel
_HIT_HEIGHT = 20, 300  # the range of their heights, in units of the sky's noise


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
    light = _image(_twisted(centre, shape, theta_E * rng.uniform(0.9, 1.4), 4), observation)
    place = centre + theta_E * rng.uniform(*_NEIGHBOUR_DISTANCE) * np.exp(2j * np.pi * rng.random())
    neighbour = _image(
        _twisted(place, complex(*rng.normal(0, 0.1, 2)), 0.15 * theta_E, 1), observation
    )
    light = arcs * (rng.uniform(*_GALAXY_FLUX) * light + rng.uniform(*_NEIGHBOUR_FLUX) * neighbour)
    truth, camera = replace(truth, lens_light=light), CAMERAS[str(mock.traits["camera"])]
    image = truth.image + camera.noise(truth.image) * unit_noise(
        light.shape, observation.correlation, rng
    )
    image += camera.background_rms * _cosmic_rays(light.shape, rng)
    image, noise = (v.astype(np.float32).astype(float) for v in (image, camera.noise(image)))
    observation = replace(observation, image=image, noise=noise, mask=np.ones(light.shape, bool))
    traits = {**mock.traits, "neighbour_x": place.real, "neighbour_y": place.imag}
    return Mock(mock.job.with_observation(observation), truth, traits)


def _twisted(centre: complex, shape: complex, radius: float, index: float) -> Brightness:
    """A boxy Sérsic profile whose isophotes turn and flatten outwards."""

    def brightness(x: Array, y: Array) -> Array:
        z = x + 1j * y - centre
        outwards = np.log(np.hypot(np.abs(z) / radius, 0.15))
        e = shape * np.exp(2j * _TWIST * outwards) * (1 + 0.15 * np.tanh(outwards))
        u = (z - e * z.conj()) / np.sqrt(1 - np.abs(e) ** 2)
        r = np.abs(u) * (1 + _BOXINESS * np.cos(4 * np.angle(u) - 2 * np.angle(e)))
        return np.exp(-(2 * index - 1 / 3) * (np.hypot(r / radius, 0.005)) ** (1 / index))

    return brightness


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


def _cosmic_rays(shape: tuple[int, ...], rng: Generator) -> Array:
    """Short tracks, which no PSF blurs."""
    hits = np.zeros(shape)
    for _ in range(round(_HITS_PER_PIXEL * hits.size)):
        start, angle = rng.uniform(0, shape), rng.uniform(0, math.pi)
        track = start + np.arange(rng.integers(1, 4))[:, None] * [math.sin(angle), math.cos(angle)]
        rows, columns = np.clip(track, 0, np.subtract(shape, 1)).astype(int).T
        hits[rows, columns] = math.exp(rng.uniform(*np.log(_HIT_HEIGHT)))
    return hits
