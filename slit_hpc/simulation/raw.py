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

_FIELD = 5.5  # the side of a raw image, in θ_E

_GALAXY_FLUX, _NEIGHBOUR_FLUX = (12, 25), (0.15, 0.3)  # over the arcs'
_TWIST = 0.2  # radians of position angle for each e-fold in radius
_BOXINESS = 0.01  # of the radius
_NEIGHBOUR_DISTANCE = 1.7, 2.1  # in θ_E
_HITS = 0.003  # for each pixel
_HIT_HEIGHT = 20, 300  # in the sky's noise


def raw_mock(recipe: Recipe, seed: int) -> Mock:
    """A recipe's lens, whose camera and θ_E are set, on a field with room for the rest."""
    if recipe.lens_light:
        raise InputError("--raw has a lens galaxy of its own, so it does not go with --lens-light")
    assert recipe.theta_e and recipe.camera
    side = recipe.pixels or math.ceil(_FIELD * recipe.theta_e / CAMERAS[recipe.camera].pixel_scale)
    mock = follow(replace(recipe, pixels=side), 0, seed)
    return _as_delivered(mock, np.random.default_rng([seed, 0, 6]))


def _as_delivered(mock: Mock, rng: Generator) -> Mock:
    """The same lens with the further light in its image, new noise, and no mask."""
    seen, truth = mock.job.observation, mock.truth
    theta_E, e1, e2, x0, y0 = (
        truth.parameters[f"mass0.{key}"] for key in ("theta_E", "e1", "e2", "center_x", "center_y")
    )
    arcs, centre = truth.lensed_source.sum(), complex(x0, y0)
    shape = 1.2 * complex(e1, e2) + complex(*rng.normal(0, 0.02, 2))
    light = _image(_twisted(centre, shape, theta_E * rng.uniform(0.9, 1.4), 4), seen)
    place = centre + theta_E * rng.uniform(*_NEIGHBOUR_DISTANCE) * np.exp(2j * np.pi * rng.random())
    neighbour = _image(_twisted(place, complex(*rng.normal(0, 0.1, 2)), 0.15 * theta_E, 1), seen)
    light = arcs * (rng.uniform(*_GALAXY_FLUX) * light + rng.uniform(*_NEIGHBOUR_FLUX) * neighbour)
    truth, camera = replace(truth, lens_light=light), CAMERAS[str(mock.traits["camera"])]
    image = truth.image + camera.noise(truth.image) * unit_noise(light.shape, seen.correlation, rng)
    image += camera.background_rms * _cosmic_rays(light.shape, rng)
    image, noise = (v.astype(np.float32).astype(float) for v in (image, camera.noise(image)))
    seen = replace(seen, image=image, noise=noise, mask=np.ones(light.shape, bool))
    traits = {**mock.traits, "neighbour_x": place.real, "neighbour_y": place.imag}
    return Mock(mock.job.with_observation(seen), truth, traits)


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


def _image(brightness: Brightness, seen: Observation) -> Array:
    """Of unit flux within the frame, with the light that the PSF carries in from beyond it."""
    grid, frame = seen.grid, max(seen.psf.shape) // 2
    rows, columns = (n + 2 * frame for n in grid.shape)
    wider, psf = PixelGrid((rows, columns), grid.matrix, grid.centre), seen.effective_psf
    image = photograph(brightness, wider, psf or seen.psf, rays=3)[frame:-frame, frame:-frame]
    return image / image.sum()


def _cosmic_rays(shape: tuple[int, ...], rng: Generator) -> Array:
    """Short tracks, which no PSF blurs."""
    hits = np.zeros(shape)
    for _ in range(round(_HITS * hits.size)):
        start, angle = rng.uniform(0, shape), rng.uniform(0, math.pi)
        track = start + np.arange(rng.integers(1, 4))[:, None] * [math.sin(angle), math.cos(angle)]
        rows, columns = np.clip(track, 0, np.subtract(shape, 1)).astype(int).T
        hits[rows, columns] = math.exp(rng.uniform(*np.log(_HIT_HEIGHT)))
    return hits
