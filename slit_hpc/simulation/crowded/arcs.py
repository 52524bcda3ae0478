"""A source behind a crowded lens, placed so that a person could model its images."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.picture import Picture
from slit_hpc.profiles.images import Images
from slit_hpc.simulation.crowded.exposure import BandCamera, Patch
from slit_hpc.simulation.crowded.light import flux_of, scatter
from slit_hpc.simulation.crowded.population import Crowd
from slit_hpc.simulation.mock import TrueObject

CONFIGURATIONS = ("quad", "double", "arc")

_PEAKS = 21.4, 23.3  # the range of the arcs' peak, in magnitudes per square arcsecond
_BRIGHTEST_PEAK = 21.0  # to which a source may be raised, for its counter-image to show
_COUNTER_IMAGE_SNR = 8.0  # which the counter-image must reach
_LISTED_SNR = 3.0  # which an image must reach, to be among the true objects
_COUNTER_IMAGE_ANGLE = math.radians(110)  # the least, from the best image and about the lens
_APERTURE = 0.35  # arcseconds; the radius within which an image's signal-to-noise is summed
_LEAST_SPAN = 60  # degrees around the lens over which the arcs show, as a lens is found by them
_ARC_SNR = 2.5  # at which they show, within one `_SQUARE`
_SQUARE = 0.1  # arcseconds; the side of the patches in which the foreground's errors differ
_EDGE = 0.35  # arcseconds by which the critical curve and the images stay within the frame
_TRIES = 5  # sources that are rendered behind one lens


class _Confusion(NamedTuple):
    """How a lens galaxy's light hides the source's."""

    error: float  # the share of the foreground that counts as noise, within one `_SQUARE`
    contrast: float  # the brightness at which an arc shows, over that of the foreground


_SMOOTH, _ARMED = _Confusion(0.08, 0.5), _Confusion(0.25, 2.0)  # spiral arms look like arcs


class Arcs(NamedTuple):
    """A lensed source in the first band."""

    source: Picture  # in counts per second and per area of an image pixel
    brightness: Array  # on the fine grid, in flux per square arcsecond
    image: Array  # in counts per second
    objects: list[TrueObject]


def draw_arcs(
    crowd: Crowd,
    galaxy: Picture,
    configuration: str,
    camera: BandCamera,
    foreground: Array,
    rng: Generator,
) -> Arcs | None:
    """Put a galaxy behind the lens, so that a counter-image shows against the `foreground` image.

    The galaxy's brightest point is the one whose images are listed. The result is None if no place
    is found.
    """
    rays = np.array(crowd.lens.trace(*camera.sky.coordinates()))
    knot = np.array([c.flat[galaxy.values.argmax()] for c in galaxy.grid.coordinates()])
    error, contrast = _ARMED if crowd.bodies[0].kind == "spiral" else _SMOOTH
    for _ in range(_TRIES):
        if not (placed := place_source(crowd, configuration, camera.grid, rng)):
            continue
        beta, images, middle = placed
        source = replace(galaxy, grid=galaxy.grid.shifted(tuple([beta.real, beta.imag] - knot)))
        brightness = source(*rays)
        image = camera.image_of([Patch(np.s_[:, :], brightness, 0.0)])
        peak = image.max() / (camera.counts(0) * camera.grid.pixel_scale**2)
        snr = _signal_to_noise(images, image, foreground, error, camera)
        counter = _counter_image_snr(images, snr, middle, crowd)
        if counter * flux_of(_BRIGHTEST_PEAK) / peak < _COUNTER_IMAGE_SNR:
            continue
        factor = max(flux_of(rng.uniform(*_PEAKS)) / peak, _COUNTER_IMAGE_SNR / counter)
        if _span(factor * image, contrast * foreground, middle, camera) < _LEAST_SPAN:
            continue
        objects: list[TrueObject] = [
            {"role": "image", "x": x, "y": y, "magnification": mu, "snr": ratio}
            for x, y, mu, ratio in np.column_stack([*images, factor * snr]).tolist()
            if ratio >= _LISTED_SNR
        ]
        source = source.scaled(factor * camera.counts(0) * camera.grid.pixel_scale**2)
        return Arcs(source, factor * brightness, factor * image, objects)
    return None


def _fits_in(points: Array, grid: PixelGrid) -> bool:
    """Whether all these x and y, in arcseconds, lie well within a square frame about the origin."""
    return bool(np.abs(points).max() < grid.shape[0] * grid.pixel_scale / 2 - _EDGE)


def place_source(
    crowd: Crowd, configuration: str, grid: PixelGrid, rng: Generator
) -> tuple[complex, Images, complex] | None:
    """Find a source's position, its images and the middle of the critical curve, or else None.

    A quad lies within the caustic, and a double well outside it. An arc lies near a cusp.
    """
    if (points := crowd.lens.tangential_curve()) is None or not _fits_in(points, grid):
        return None
    curve, caustic = points @ [1, 1j], np.dot([1, 1j], crowd.lens.trace(*points.T))
    middle, radius = complex(curve.mean()), math.sqrt(np.var(curve))
    centre = complex(np.median(caustic.real), np.median(caustic.imag))
    for _ in range(10):
        if configuration == "quad":
            beta = centre + rng.uniform(0.1, 0.9) * (rng.choice(caustic) - centre)
        elif configuration == "arc":
            cusp = max(rng.choice(caustic, 6), key=lambda point: abs(point - centre))
            beta = centre + rng.uniform(0.85, 1.2) * (cusp - centre) + scatter(0.02 * radius, rng)
        else:
            outer = middle + rng.uniform(1.15, 1.5) * (rng.choice(curve) - middle)
            beta = complex(*map(float, crowd.lens.trace(outer.real, outer.imag)))
        images = crowd.lens.images(
            beta.real, beta.imag, 3 * radius, centre=(middle.real, middle.imag), faintest=0.2
        )
        count = np.count_nonzero(np.abs(images.magnification) > 1)
        is_right = {"quad": count >= 4, "double": count <= 2, "arc": True}[configuration]
        if is_right and len(images.x) >= 2 and _fits_in(np.array([images.x, images.y]), grid):
            return beta, images, middle
    return None


def _span(arcs: Array, floor: Array, middle: complex, camera: BandCamera) -> int:
    """The degrees around the lens, in steps of 5, over which arcs top the noise and `floor`."""
    noise = camera.filter.camera.background_rms * camera.grid.pixel_scale / _SQUARE
    x, y = camera.grid.coordinates()
    places = (x + 1j * y)[arcs > np.maximum(_ARC_SNR * noise, floor)]
    return 5 * len(np.unique(np.angle(places - middle, deg=True) // 5))


def _signal_to_noise(
    images: Images, arcs: Array, foreground: Array, error: float, camera: BandCamera
) -> Array:
    """The matched filter's signal-to-noise at each image, under a foreground with that `error`."""
    variance = camera.filter.camera.noise(foreground) ** 2 * camera.correlation.sum()
    squares = arcs**2 / (variance + (error * foreground * _SQUARE / camera.grid.pixel_scale) ** 2)
    x, y = camera.grid.coordinates()
    apertures = (
        np.hypot(x - x0, y - y0) < _APERTURE for x0, y0 in zip(images.x, images.y, strict=True)
    )
    return np.sqrt([squares[aperture].sum() for aperture in apertures])


def _counter_image_snr(images: Images, snr: Array, middle: complex, crowd: Crowd) -> float:
    """The highest signal-to-noise across the lens from the best image, and off any object."""
    places = images.x + 1j * images.y
    is_across = (
        np.abs(np.angle((places - middle) / (places[snr.argmax()] - middle))) > _COUNTER_IMAGE_ANGLE
    )
    is_clear = (
        np.abs(places[:, None] - [body.centre for body in crowd.bodies]).min(axis=1) > _APERTURE
    )
    return float(snr[is_across & is_clear].max(initial=0.0))
