"""A seeded, endless suite of mocks that vary in lens, source, camera and depth."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from slit_hpc.errors import InputError
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.size_limits import check_image_size
from slit_hpc.simulation.camera import CAMERAS, drizzle_correlation, resampled
from slit_hpc.simulation.choices import CHOICES, SUITE_SOURCES, Recipe
from slit_hpc.simulation.galaxies import galaxy
from slit_hpc.simulation.mock import Mock
from slit_hpc.simulation.population import draw_lens, draw_lens_light
from slit_hpc.simulation.scene import MockScene, observe

_SIDE_RANGE = (60, 100)  # the range of an image's side in pixels, unless its arcs need more
_SNR_RANGE = (100.0, 700.0)  # the range of the arcs' total signal-to-noise


def make_mock(
    index: int, seed: int = 0, galaxies: Iterable[str | Path] = (), *, draw: int = 0, **choices: Any
) -> Mock:
    """Make one mock of an endless, seeded suite.

    Args:
        index: The mock's place in the suite, from 0.
        seed: Another seed gives another suite.
        galaxies: FITS pictures that take turns with the procedural sources.
        draw: Another number gives the same scene with other noise and another start.
        **choices: Keywords of `simulate_lens`, such as `lens="EPL"`. The rest vary with `index`.

    Returns:
        The mock, with a `job` that holds no true value, and apart from it the `truth`.
    """
    return follow(Recipe(tuple(map(str, galaxies)), **choices), index, seed, draw)


def follow(recipe: Recipe, index: int, seed: int, draw: int = 0) -> Mock:
    """The mock that a recipe gives at one place in the suite."""
    if recipe.renderer == "mixed":
        recipe = replace(recipe, renderer="lenstronomy" if index % 4 == 3 else "slit_hpc")
    # Each part has a stream of its own, so that one choice leaves the other parts as they were.
    choose, *streams = (np.random.default_rng([seed, index, part]) for part in range(5))
    traits = _traits(recipe, index, choose)
    scene = _scene(recipe, traits, *streams)
    traits |= {"source": Path(traits["source"]).name, "renderer": recipe.renderer}
    return observe(scene, recipe, np.random.default_rng([seed, index, 5, draw]), traits)


def source_kind(recipe: Recipe, index: int) -> str:
    """The source of mock `index`: the recipe's, or else each FITS file and each kind in turn."""
    kinds = (*recipe.galaxies, *SUITE_SOURCES)
    return recipe.source or kinds[index % len(kinds)]


def _traits(recipe: Recipe, index: int, rng: Generator) -> dict[str, Any]:
    """Make the choices that the recipe leaves open.

    Each kind of source meets both lenses in turn.
    """
    source = source_kind(recipe, index)
    turn = sum(divmod(index, len(recipe.galaxies) + len(SUITE_SOURCES)))
    camera, configuration, lens_size, source_size, depth = rng.random(5)
    name = recipe.camera or _pick(CHOICES["camera"], camera)
    scale = CAMERAS[name].pixel_scale
    smallest, largest = max(0.7, 11 * scale), min(1.7, 24 * scale)
    theta_e = recipe.theta_e or smallest + lens_size * (largest - smallest)
    low, high = (0.12, 0.3) if source in SUITE_SOURCES else (0.2, 0.45)
    low, high = (0.04, 0.09) if source == "compact" else (low, high)
    configurations = CHOICES["configuration"][: 2 if recipe.quasar else 3]
    return {
        "source": source,
        "lens": recipe.lens or CHOICES["lens"][turn % 2],
        "configuration": recipe.configuration or _pick(configurations, configuration),
        "camera": name,
        "pixel_scale": scale,
        "theta_e": float(theta_e),
        "source_radius": float(
            recipe.source_radius or theta_e * (low + source_size * (high - low))
        ),
        "snr": float(recipe.snr or _SNR_RANGE[0] * (_SNR_RANGE[1] / _SNR_RANGE[0]) ** depth),
    }


def _pick(options: tuple[str, ...], uniform: float) -> str:
    return options[int(uniform * len(options))]


def _scene(
    recipe: Recipe,
    traits: dict[str, Any],
    for_lens: Generator,
    for_source: Generator,
    for_camera: Generator,
    for_extras: Generator,
) -> MockScene:
    camera, radius = CAMERAS[traits["camera"]], traits["source_radius"]
    lens, beta = draw_lens(traits["lens"], traits["configuration"], traits["theta_e"], for_lens)
    angle = for_source.uniform(0, 2 * math.pi)
    source = galaxy(traits["source"], for_source).placed(beta, radius, angle)
    arcs = 2 * (traits["theta_e"] + math.hypot(*beta)) / camera.pixel_scale
    roomy = np.clip(arcs + 6 * radius / camera.pixel_scale + 6, *_SIDE_RANGE)
    side = recipe.pixels or int(max(roomy, 1.2 * arcs))
    if side < arcs + 4:
        raise InputError(
            f"theta_E = {traits['theta_e']:.3g} arcsec at {camera.pixel_scale} arcsec a pixel "
            f"needs {math.ceil(arcs + 4)} pixels a side or more, not {side}; raise --pixels"
        )
    check_image_size((side, side), "Lower --pixels or --theta-e")
    grid = PixelGrid.square((side, side), camera.pixel_scale)
    blur = for_camera.uniform(*((0.8, 1.0) if recipe.quasar else (0.35, 0.8)))
    mask_radius = side / 2 * camera.pixel_scale if for_camera.random() < 0.7 else math.inf
    share, lens_flux, quasar_flux = for_extras.uniform([0.15, 2, 0.3], [0.28, 8, 1.5])
    psf = camera.effective_psf(for_camera, blur)
    correlation = drizzle_correlation(share) if recipe.noise != "independent" else None
    if recipe.noise == "resampled":
        psf, correlation = resampled(psf)
    return MockScene(
        lens,
        source,
        traits["snr"],
        camera,
        grid,
        psf,
        np.hypot(*grid.coordinates()) <= mask_radius,
        correlation,
        (draw_lens_light(lens.deflectors[0], for_extras), lens_flux) if recipe.lens_light else None,
        (beta, quasar_flux) if recipe.quasar else None,
    )
