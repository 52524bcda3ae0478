"""A lens system in front of a camera, and the mock that one exposure of it gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.observation import EffectivePsf, Observation
from slit_hpc.model.parameters import ComponentValues, ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.registry import lookup
from slit_hpc.simulation import starts
from slit_hpc.simulation.camera import Camera, Psf, as_stored, point_image, unit_noise
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.mock import Mock, Truth
from slit_hpc.simulation.render import lensed_image, lenstronomy_image, photograph


@dataclass(frozen=True, eq=False)
class MockScene:
    """All that a mock's image is made from.

    The lensed source's flux follows from its total signal-to-noise, `snr`. The fluxes of the lens
    light and of the quasar's images are in units of that flux.
    """

    lens: Lens
    source: Picture
    snr: float
    camera: Camera
    grid: PixelGrid
    psf: Psf
    mask: Array
    correlation: Array | None = None
    lens_light: tuple[ComponentValues, float] | None = None  # the galaxy's profile, and its flux
    quasar: tuple[tuple[float, float], float] | None = None  # its position, and its total flux


def observe(
    scene: MockScene, recipe: Recipe, rng: Generator, traits: Mapping[str, str | float]
) -> Mock:
    """Render the scene, add noise, and make the job that its observer would write.

    The job's noise map comes from the noisy image. It starts off the truth, and its priors are
    centred on that start.
    """
    truth = _render(scene, recipe.renderer, rng)
    noise = scene.camera.noise(truth.image) * unit_noise(scene.grid.shape, scene.correlation, rng)
    image = as_stored(truth.image + noise)
    observation = Observation(
        scene.grid,
        image,
        as_stored(scene.camera.noise(image)),  # from the noisy counts, as an observer's is
        scene.mask,
        scene.psf.on_pixels() if isinstance(scene.psf, EffectivePsf) else scene.psf,
        scene.correlation if recipe.noise != "correlation-ignored" else None,
        scene.psf if isinstance(scene.psf, EffectivePsf) else None,
    )
    job, settings = _job(observation, scene, truth, recipe, rng)
    values = {f"{s.label}.{k}": float(v) for s in settings for k, v in s.values.items()}
    return Mock(job, replace(truth, parameters={name: values[name] for name in job.free()}), traits)


def brightness_for(snr: float, image: Array, noise: Callable[[Array], Array]) -> float:
    """The factor that gives the fitted pixels `image` a total signal-to-noise of `snr`."""
    if not image.max() > 0:
        raise InputError("none of the source's light falls on the fitted pixels")

    def excess(log_peak: float) -> float:
        scaled = np.exp(log_peak) / image.max() * image
        return float(np.linalg.norm(scaled / noise(scaled))) - snr

    return float(np.exp(brentq(excess, -120, 120)) / image.max())


def _render(scene: MockScene, renderer: str, rng: Generator) -> Truth:
    draw = lenstronomy_image if renderer == "lenstronomy" else lensed_image
    arcs = draw(scene.lens, scene.source, scene.grid, scene.psf)
    factor = brightness_for(scene.snr, arcs[scene.mask], scene.camera.noise)
    truth, unit = Truth({}, scene.source.scaled(factor), factor * arcs), factor * arcs.sum()
    if scene.lens_light:
        (_, name, values), flux = scene.lens_light
        profile = lookup("lens_light", name).function
        light = photograph(lambda x, y: profile(x, y, **values)[0], scene.grid, scene.psf)
        truth = replace(truth, lens_light=light * flux * unit / light.sum())
    if scene.quasar:
        beta, flux = scene.quasar
        x, y, mu = scene.lens.images(*beta, _extent(scene))
        fluxes = np.abs(mu) * rng.lognormal(0, 0.15, len(mu))  # microlensing
        fluxes *= flux * unit / fluxes.sum()
        pixels = zip(*scene.grid.to_pixel(x, y), strict=True)
        points = np.array([point_image(scene.grid.shape, *p, scene.psf) for p in pixels])
        truth = replace(
            truth,
            point_sources=np.tensordot(fluxes, points, 1),
            point_images=np.column_stack([x, y, fluxes]),
        )
    return truth


def _job(
    observation: Observation, scene: MockScene, truth: Truth, recipe: Recipe, rng: Generator
) -> tuple[Job, list[ComponentValues]]:
    """The observer's job, and the true values of each of its components."""

    def guessed_mass() -> Job:
        rough = recipe.start == "rough"
        mass = tuple(starts.guess("mass", m, rng, rough) for m in scene.lens.deflectors)
        return Job((Band(observation),), mass)

    job, settings = guessed_mass(), list(scene.lens.deflectors)
    if scene.quasar and truth.point_images is not None:
        x, y, _ = truth.point_images.T
        if recipe.quasar == "LENSED_POSITION":
            points = [
                ComponentValues(
                    f"point_source{i}", recipe.quasar, {"ra_image": x[i], "dec_image": y[i]}
                )
                for i in range(len(x))
            ]
            guesses = tuple(starts.guess("point_source", p, rng) for p in points)
        else:
            values = dict(zip(("ra_source", "dec_source"), scene.quasar[0], strict=True))
            points = [ComponentValues("point_source0", "SOURCE_POSITION", values)]
            # An observer traces the images back, and tries lenses until as many come out.
            for _ in range(100):
                job = guessed_mass()
                space = ParameterSpace(job)
                lens = Lens.at(space, space.start)
                beta_x, beta_y = np.mean(lens.trace(x, y), axis=1)
                if len(lens.images(beta_x, beta_y, _extent(scene)).x) == len(x):
                    break
            guesses = (starts.source_position(beta_x, beta_y),)
        job, settings = replace(job, point_source=guesses), settings + points
    if scene.lens_light:
        job = replace(job, lens_light=(starts.guess("lens_light", scene.lens_light[0], rng),))
        settings.append(scene.lens_light[0])
    return job, settings


def _extent(scene: MockScene) -> float:
    return max(scene.grid.shape) * scene.grid.pixel_scale / 2
