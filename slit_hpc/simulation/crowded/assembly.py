"""A whole crowded mock from one seed."""

import itertools
import math

import numpy as np
from numpy.random import Generator

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band, BandSettings, Origin
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.simulation.choices import CROWDS, MOST_BANDS, SUITE_SOURCES, TELESCOPES
from slit_hpc.simulation.crowded.arcs import CONFIGURATIONS, Arcs, draw_arcs, place_source
from slit_hpc.simulation.crowded.exposure import FILTERS, BandCamera, Patch, patches_of
from slit_hpc.simulation.crowded.light import magnitude_of
from slit_hpc.simulation.crowded.population import EINSTEIN_RADII, Body, Crowd, draw_crowd
from slit_hpc.simulation.galaxies import galaxy
from slit_hpc.simulation.mock import Mock, TrueObject, Truth

_TELESCOPE_TURNS = "euclid", "euclid", "hubble"
_SIDES = {"euclid": (100, 120), "hubble": (120, 160)}  # the range of an image's side, in pixels
_FRAME = 3.4  # the side in θ_E that an image needs, to hold the arcs
_SOURCE_RADII = 0.06, 0.24  # the range of its half-light radius in arcseconds, at θ_E = 1″
_BLUE_KNOTS = 0.1  # the power of the source's picture falls by this for each magnitude of colour


def crowded_mock(
    seed: int, kind: str | None = None, telescope: str | None = None, bands: int = 1
) -> Mock:
    """Make a crowded mock. Kinds and telescopes that are not given take turns from seed to seed.

    The first image and the truth do not depend on the number of bands.
    """
    _check(kind, telescope, bands)
    rng = np.random.default_rng([seed, 7])
    kind = kind or CROWDS[seed % len(CROWDS)]
    telescope = telescope or _TELESCOPE_TURNS[seed % len(_TELESCOPE_TURNS)]
    filters, (fewest, most) = FILTERS[telescope][:bands], _SIDES[telescope]
    scale, (low, high) = filters[0].camera.pixel_scale, EINSTEIN_RADII[kind]
    high = min(high, 1.2 * most * scale / _FRAME)
    theta_E = low * (high / low) ** rng.random()
    side = int(np.clip(_FRAME * theta_E / scale + rng.integers(0, 21), fewest, most))
    grid = PixelGrid.square((side, side), scale)
    source = str(rng.choice(SUITE_SOURCES))
    configuration = CONFIGURATIONS[seed // len(_TELESCOPE_TURNS) % len(CONFIGURATIONS)]
    radius = math.exp(rng.uniform(*np.log(_SOURCE_RADII))) * math.sqrt(theta_E)
    radius *= 1.3 if configuration == "double" else 0.5 if source == "compact" else 1
    picture = galaxy(source, rng).placed((0.0, 0.0), radius, rng.uniform(0, math.tau))
    streams = [np.random.default_rng([seed, 8, number]) for number in range(bands)]
    cameras = [
        BandCamera.drawn(f, grid, stream) for f, stream in zip(filters, streams, strict=True)
    ]
    roll = rng.uniform(0, math.tau)

    for attempt in itertools.count():  # until the draw is a lens that a person could model
        crowd = draw_crowd(kind, theta_E, side * scale / 2, rng)
        if (
            attempt % 10 == 9
        ):  # a ring or a configuration that does not suit the frame or the source
            theta_E, configuration = max(0.95 * theta_E, low), str(rng.choice(CONFIGURATIONS))
        if crowd and place_source(crowd, configuration, grid, rng):
            patches = patches_of([g for body in crowd.bodies for g in body.glows], cameras[0].sky)
            light = _foreground(crowd, patches, cameras[0], roll)
            if arcs := draw_arcs(crowd, picture, configuration, cameras[0], light, rng):
                break
    assert crowd and arcs

    redness = rng.normal(0.2, 0.2) if rng.random() < 0.85 else rng.uniform(0.7, 1.3)
    skies = [light + arcs.image]
    skies += [
        _foreground(crowd, patches, c, roll) + _recoloured(arcs, redness, c) for c in cameras[1:]
    ]
    images, defects = _observed(skies, cameras, streams)
    objects = (*map(_described, crowd.bodies), *arcs.objects, *defects)
    parameters = {f"{d.label}.{k}": v for d in crowd.lens.deflectors for k, v in d.values.items()}
    truth = Truth(parameters, arcs.source, arcs.image, light, lens=crowd.lens, objects=objects)
    traits: dict[str, str | float] = {
        "crowd": kind,
        "telescope": telescope,
        "bands": " ".join(band.name for band in filters),
        "pixel_scale": scale,
        "configuration": configuration,
        "source": source,
        "source_radius": radius,
        "source_redness": redness,
    }
    return Mock(Job(images, mass=()), truth, traits)


def _check(kind: str | None, telescope: str | None, bands: int) -> None:
    for name, value, allowed in ("crowded", kind, CROWDS), ("telescope", telescope, TELESCOPES):
        if value not in (None, *allowed):
            raise InputError(f"{name} is {value!r}; choose from {', '.join(allowed)}")
    if bands > MOST_BANDS:
        raise InputError(f"bands is {bands}; allowed: 1 to {MOST_BANDS}")


def _foreground(crowd: Crowd, patches: list[Patch], camera: BandCamera, roll: float) -> Array:
    """The noise-free image of all that is not lensed."""
    stars = (camera.star_image(body, roll) for body in crowd.bodies if body.role == "star")
    return sum(stars, camera.image_of(patches))


def _recoloured(arcs: Arcs, redness: float, camera: BandCamera) -> Array:
    """The arcs in a further band. The source's knots stand out more in a bluer one."""
    brightness = arcs.brightness.clip(0) ** (1 - _BLUE_KNOTS * camera.filter.colour)
    brightness *= arcs.brightness.sum() / brightness.sum()
    return camera.image_of([Patch(np.s_[:, :], brightness, redness)])


def _observed(
    skies: list[Array], cameras: list[BandCamera], streams: list[Generator]
) -> tuple[tuple[Band, ...], list[TrueObject]]:
    """Each band's noisy image, and the cosmic rays in them all."""
    bands = []
    defects: list[TrueObject] = []
    for sky, camera, rng in zip(skies, cameras, streams, strict=True):
        (observation, hits), name = camera.observe(sky, rng), camera.filter.name
        settings = BandSettings(name if len(cameras) > 1 else "")
        bands.append(Band(observation, Origin(zero_point=camera.filter.zero_point), settings))
        defects += [{"role": "defect", "x": x, "y": y, "band": name} for x, y in hits.tolist()]
    return tuple(bands), defects


def _described(body: Body) -> TrueObject:
    return {
        "role": body.role,
        "x": body.centre.real,
        "y": body.centre.imag,
        "kind": body.kind,
        "magnitude": magnitude_of(body.flux),
        "redness": body.redness,
    }
