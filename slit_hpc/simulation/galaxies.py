"""Galaxies in arbitrary units: seeded procedural ones, and pictures of real ones."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from slit_hpc.data.fits.images import FitsName, open_image
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.picture import Brightness, Picture
from slit_hpc.profiles.ellipse import ellipticity
from slit_hpc.profiles.light import sersic_ellipse

_CANVAS = PixelGrid.square((400, 400), 0.025)  # in half-light radii, roughly


def galaxy(kind: str, rng: Generator) -> Picture:
    """A random galaxy of a procedural `kind`, or else the galaxy in the FITS file of that name."""
    if kind not in _PROCEDURAL:
        return read_galaxy(kind)
    x, y = (c.ravel() for c in _CANVAS.coordinates())
    values = _PROCEDURAL[kind](x, y, rng) * _fade(np.hypot(x, y) / x.max())
    return Picture(values.reshape(_CANVAS.shape), _CANVAS)


def read_galaxy(path: str) -> Picture:
    """Read a galaxy's picture from a FITS file, and fade its rim so that it has no square edge."""
    try:
        with open_image(FitsName.parse(path, Path()), "image") as opened:
            values = np.nan_to_num(opened.read(), posinf=0.0).clip(min=0)
    except InputError as error:
        raise InputError(f"galaxy {path}: {error}") from None
    down, across = (_fade(np.abs(np.linspace(-1, 1, n + 2)[1:-1])) for n in values.shape)
    values *= np.outer(down, across)
    if not values.any():
        raise InputError(f"galaxy {path}: no pixel is positive")
    return Picture(values, PixelGrid.square(values.shape, 1.0))


def twisted(
    centre: complex,
    shape: complex,
    radius: float,
    index: float,
    twist: float = 0.2,
    boxiness: float = 0.01,
) -> Brightness:
    """A boxy Sérsic profile whose isophotes turn and flatten outwards, and whose peak is about 1.

    Args:
        centre: Its x + iy, in arcseconds.
        shape: Its e1 + i e2 at the half-light radius.
        radius: The half-light radius, in arcseconds.
        index: The Sérsic index.
        twist: The radians by which the isophotes turn for each e-fold in radius.
        boxiness: The amplitude of the isophotes' cos 4φ term, as a share of their radius.
    """

    def brightness(x: Array, y: Array) -> Array:
        z = x + 1j * y - centre
        outwards = np.log(np.hypot(np.abs(z) / radius, 0.15))
        e = shape * np.exp(2j * twist * outwards) * (1 + 0.15 * np.tanh(outwards))
        u = (z - e * z.conj()) / np.sqrt(1 - np.abs(e) ** 2)
        r = np.abs(u) * (1 + boxiness * np.cos(4 * np.angle(u) - 2 * np.angle(e)))
        return np.exp(-(2 * index - 1 / 3) * (np.hypot(r / radius, 0.005)) ** (1 / index))

    return brightness


def _fade(radius: Array) -> Array:
    """A taper that is 1 out to a radius of 0.75, and falls smoothly to 0 at a radius of 1."""
    return np.sin(math.pi / 2 * np.clip(4 * (1 - radius), 0, 1)) ** 2


def _body(x: Array, y: Array, radius: float, n: float, rng: Generator) -> Array:
    """A Sérsic ellipse of unit flux and random shape."""
    shape = ellipticity(rng.uniform(0.5, 0.95), rng.uniform(0, math.pi))
    return _unit(sersic_ellipse(x, y, radius, n, *shape)[0])


def _clumps(x: Array, y: Array, sizes: tuple[float, float], rng: Generator) -> Array:
    """Gaussian knots at (x, y), of unit flux in all."""
    axis = _CANVAS.to_sky(np.arange(_CANVAS.shape[1]), 0)[0][:, np.newaxis]
    sigma, flux = rng.uniform(*sizes, x.size), rng.lognormal(0, 0.5, x.size)
    across, down = (np.exp(-0.5 * ((axis - c) / sigma) ** 2) / sigma for c in (x, y))
    return _unit(((down * flux) @ across.T).ravel())


def _unit(light: Array) -> Array:
    return light / light.sum()


def _spiral(x: Array, y: Array, rng: Generator) -> Array:
    """An inclined disc with a bulge, two logarithmic arms, and knots along the arms."""
    squash, winding = rng.uniform(0.7, 1.0), 1 / math.tan(math.radians(rng.uniform(20, 28)))
    r, phi = np.hypot(x, y / squash), np.arctan2(y / squash, x)
    arms = np.cos(phi - winding * np.log(r + 0.15)) ** 6
    contrast = 0.9 * (1 - np.exp(-((r / 0.35) ** 2)))
    disc = _unit(np.exp(-1.5 * r) * (1 + contrast * (3.2 * arms - 1)))
    knot_r = rng.uniform(0.5, 2.0, 14)
    knot_phi = winding * np.log(knot_r + 0.15) + math.pi * np.arange(14) + rng.normal(0, 0.1, 14)
    knots = _clumps(
        knot_r * np.cos(knot_phi), squash * knot_r * np.sin(knot_phi), (0.05, 0.09), rng
    )
    return disc + rng.uniform(0.06, 0.15) * _body(x, y, 0.2, 1.5, rng) + 0.12 * knots


def _smooth(x: Array, y: Array, rng: Generator) -> Array:
    return _body(x, y, 1.0, rng.uniform(0.7, 2.0), rng)


def _clumpy(x: Array, y: Array, rng: Generator) -> Array:
    """A mottled disc with a large part of its light in a few giant knots."""
    field = ndimage.gaussian_filter(rng.normal(size=(100, 100)), 1.5)
    mottle = np.exp(0.4 * ndimage.zoom(field, 4, order=1).ravel() / field.std())
    knot_x, knot_y = rng.normal(0, 0.7, (2, rng.integers(4, 10)))
    knots = _clumps(knot_x, knot_y, (0.07, 0.18), rng)
    return _unit(_body(x, y, 1.1, 0.8, rng) * mottle) + rng.uniform(0.25, 0.6) * knots


def _compact(x: Array, y: Array, rng: Generator) -> Array:
    return _body(x, y, 1.0, rng.uniform(1.5, 3.0), rng)


def _merging(x: Array, y: Array, rng: Generator) -> Array:
    """Two nuclei and a tidal tail."""
    apart, ratio = rng.uniform(1.2, 2.0), rng.uniform(0.3, 1.0)
    first = _body(x + 0.4 * apart, y, 0.6, rng.uniform(1, 2), rng)
    second = _body(x - 0.6 * apart, y, 0.6 * math.sqrt(ratio), rng.uniform(1, 2), rng)
    angle = np.linspace(0, rng.uniform(1.5, 2.5), 30)
    reach = 0.6 * apart + 0.5 * angle
    tail = _clumps(reach * np.cos(angle), reach * np.sin(angle), (0.12, 0.25), rng)
    return first + ratio * second + 0.2 * tail


def _group(x: Array, y: Array, rng: Generator) -> Array:
    """Three separate galaxies."""
    angles = 2 * math.pi / 3 * np.arange(3) + rng.uniform(-0.3, 0.3, 3)
    members = zip(angles, (1.0, 0.7, 0.5), strict=True)
    return np.sum(
        [
            flux * _body(x - math.cos(a), y - math.sin(a), 0.4 * flux, rng.uniform(1, 2), rng)
            for a, flux in members
        ],
        axis=0,
    )


_PROCEDURAL: dict[str, Callable[[Array, Array, Generator], Array]] = {
    "spiral": _spiral,
    "smooth": _smooth,
    "clumpy": _clumpy,
    "compact": _compact,
    "merging": _merging,
    "group": _group,
}
