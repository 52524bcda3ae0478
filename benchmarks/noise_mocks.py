"""Raw images whose noise is known without a formula: exposures are drawn and drizzled many times.

Photons are counted on the detector's pixels, with read noise. Each exposure is shifted and turned,
and drizzled with square drops. The true noise of a pixel is its scatter between repeated draws.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

DETECTOR = 0.05  # arcseconds
TIME, EXPOSURES, READ_NOISE = 2000.0, 4, 4.0  # seconds in all; electrons in each exposure
_FINE = 3  # points along a detector pixel's side, on which the sky is drawn
_DROP_POINTS = 6  # along a drop's side, by which its overlap with each output pixel is counted

# The side of an output pixel and of a drop, in detector pixels. None is a plain sum of exposures.
DRIZZLES = {"none": None, "native": (1.0, 1.0), "finer": (0.6, 0.8)}


class Field(NamedTuple):
    """An image in electrons per second, with its sky subtracted, and the truth about it."""

    image: np.ndarray
    psf: np.ndarray
    pixel_scale: float
    light: np.ndarray
    noise: np.ndarray  # 1σ
    sky_noise: float


def _scene(rng, side):
    """A galaxy and a knotty ring on the fine grid, as shares of its flux in a detector pixel."""
    y, x = (np.indices((side * _FINE,) * 2) - side * _FINE / 2) / _FINE + rng.uniform(-1, 1)
    z = (x + 1j * y) * np.exp(1j * rng.uniform(0, np.pi))
    ratio, index, size = rng.uniform(0.5, 1), rng.uniform(1, 6), rng.uniform(8, 25)
    radius = np.hypot(np.hypot(z.real * ratio**0.5, z.imag / ratio**0.5), 0.15)
    galaxy = np.exp(-(2 * index - 1 / 3) * (radius / size) ** (1 / index))
    knots = ndimage.gaussian_filter(rng.normal(size=x.shape), _FINE)
    ring = np.exp(-0.5 * ((abs(z) - rng.uniform(14, 24)) / rng.uniform(1, 2.5)) ** 2)
    ring *= np.exp(0.6 * knots / knots.std()) * (1.1 + np.cos(2 * np.angle(z) + 1))
    light = galaxy / galaxy.sum() + rng.uniform(0.03, 0.2) * ring / ring.sum()
    return light * _FINE**2


def _drizzling(x, y, angle, scale, drop, side):
    """The share of each detector pixel at (x, y) that falls on each output pixel."""
    steps = drop * ((np.arange(_DROP_POINTS) + 0.5) / _DROP_POINTS - 0.5)
    offsets = (steps + 1j * steps[:, None]).ravel() * np.exp(1j * angle)
    z = ((x + 1j * y).reshape(-1, 1) + offsets) / scale + side / 2 * (1 + 1j)
    column, row = np.floor(z.real).astype(int), np.floor(z.imag).astype(int)
    inside = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < side)
    places = (row * side + column)[inside], np.nonzero(inside)[0]
    return sparse.csr_array((np.ones(inside.sum()), places), (side**2, x.size))


def field(seed, drizzle="none", side=120, draws=100, flux=None):
    """One lens of random shape, brightness, seeing and sky, on `side` pixels of the detector.

    The galaxy's `flux` is by default from 100 to 10,000 electrons a second.
    """
    rng = np.random.default_rng(seed)
    blur, sky = rng.uniform(0.7, 1.5), 10 ** rng.uniform(-1.7, -0.3)  # pixels; electrons a second
    flux = flux or 10 ** rng.uniform(2, 4)
    wide = int(1.2 * side) + 8
    fine = ndimage.gaussian_filter(flux * _scene(rng, wide), blur * _FINE)
    fine = ndimage.uniform_filter(fine, _FINE)
    scale, drop = DRIZZLES[drizzle] or (1.0, 1.0)
    pixels = round(side / scale)
    y, x = np.indices((wide, wide)) - (wide - 1) / 2
    rates, shares = [], []
    for _ in range(EXPOSURES):
        angle, shift = (0.1, rng.uniform(-2, 2, 2) @ [1, 1j]) if DRIZZLES[drizzle] else (0, 0)
        z = (x + 1j * y) * np.exp(1j * angle) + shift
        places = np.array([z.imag, z.real]) * _FINE + (wide * _FINE - 1) / 2
        rates.append(ndimage.map_coordinates(fine, places, order=1, mode="nearest").ravel())
        shares.append(_drizzling(z.real, z.imag, angle, scale, drop, pixels))
    share, rate, time = sparse.hstack(shares).tocsr(), np.concatenate(rates), TIME / EXPOSURES
    share = sparse.diags_array(scale**2 / share.sum(axis=1)) @ share

    def observed():
        counts = rng.poisson((rate + sky) * time) + rng.normal(0, READ_NOISE, rate.size)
        return (share @ (counts / time - sky)).reshape(pixels, pixels)

    image, light = observed(), (share @ rate).reshape(pixels, pixels)
    variance = sum((observed() - light) ** 2 for _ in range(draws)) / draws
    width = np.sqrt(blur**2 + (1 + bool(DRIZZLES[drizzle]) * (drop**2 + scale**2)) / 12) / scale
    line = np.exp(-0.5 * (np.arange(-10, 11) / width) ** 2)
    faint = light < np.percentile(light, 5)
    sky_noise = float(np.sqrt(variance[faint].mean()))
    return Field(image, np.outer(line, line), DETECTOR * scale, light, np.sqrt(variance), sky_noise)
