"""The arcs: a view less its galaxies, weighted for fits with a source that is far too simple."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from slit_hpc.fit.light.galaxy_fluxes import model_error
from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.likelihood.galaxy_light import departure_images, sky_images
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.operators.marginalisation import Marginalisation
from slit_hpc.operators.psf import Convolution
from slit_hpc.search.view import significance, smoothed

# The share of the arcs that counts as noise, as a few Gaussians describe a galaxy no better.
_SOURCE_ERROR = 0.15


class Arcs:
    """One band's view less its galaxies and the sky, with the operators to fit a source to it.

    `image` is what is left, and `data` is that image whitened. Whitened images are flat vectors,
    with the departures of the galaxies and of the sky marginalised. `pixel` is the pixel scale and
    `blur` the PSF's full width at half maximum, both in arcseconds.
    """

    def __init__(self, view: Observation, galaxies: Sequence[Galaxy], sky: float) -> None:
        self.view, self.galaxy = view, galaxies[0] if galaxies else None
        self.galaxies, self.sky = tuple(galaxies), sky
        self.x, self.y = (c.ravel() for c in view.grid.coordinates())
        self.pixel, self.blur = view.grid.pixel_scale, psf_width(view)
        self.image, self.noise = view.image - sky, view.noise
        patterns = [sky_images(view.grid, float(np.median(view.noise)))]
        self.light = np.zeros(view.grid.shape)  # of the galaxies
        for galaxy in galaxies:
            light = galaxy.light(view)
            self.light += light
            self.image = self.image - light
            self.noise = np.hypot(self.noise, model_error(view, light, [galaxy.centre]))
            patterns.append(departure_images(view, view.grid, galaxy.values, light))
        bright = np.maximum(smoothed(self.image, view.mask, 0.7), 0)
        self.weight = (view.mask / np.hypot(self.noise, _SOURCE_ERROR * bright)).astype(np.float32)
        white = np.concatenate(patterns) * self.weight
        self._departures = Marginalisation(white.reshape(len(white), -1))
        self._psf = Convolution(view.psf, view.grid.shape)
        self.data = self.whiten(self.image)

    def blurred(self, sky: Array) -> Array:
        """The images under the PSF of `sky`, whose last axis has the brightness at each pixel."""
        return self._psf.forward(sky.reshape(*sky.shape[:-1], *self.image.shape))

    def whiten(self, images: Array) -> Array:
        """An image, or each of a stack, as a whitened flat vector."""
        white = np.multiply(images, self.weight, dtype=np.float32)
        return self._departures.forward(white.reshape(*images.shape[:-2], -1))

    def left(self, white: Array) -> Array:
        """A whitened residual as an image, less the galaxies' departures that best fit it."""
        return self._departures.forward(white).reshape(self.image.shape)

    def peaks(self, white: Array, least: float) -> dict[Point, float]:
        """The places where a whitened residual peaks above `least` σ, with that significance."""
        level = significance(self.left(white), max(self.blur / self.pixel / 2, 1.0))
        tops = np.flatnonzero(
            (level == ndimage.maximum_filter(level, 5)) & (level > least) & self.view.mask
        )
        tops = tops[np.argsort(-level.flat[tops])]
        return {(float(self.x[i]), float(self.y[i])): float(level.flat[i]) for i in tops}


class AllArcs:
    """The `Arcs` of every band. A whitened vector runs through each band in turn."""

    def __init__(self, each: Sequence[Arcs]) -> None:
        self.each, self.galaxy = tuple(each), each[0].galaxy
        self.pixel, self.blur = min(a.pixel for a in each), min(a.blur for a in each)
        self.data = np.concatenate([arcs.data for arcs in each])
        self.white_light = np.concatenate([(arcs.light * arcs.weight).ravel() for arcs in each])

    def parts(self, white: Array) -> list[Array]:
        """Split a whitened vector into the part of each band."""
        return np.split(white, np.cumsum([arcs.data.size for arcs in self.each])[:-1])

    def peaks(self, white: Array, least: float) -> list[Point]:
        """The places where a whitened residual peaks above `least` σ in any band, highest first.

        A peak that several bands show comes only once.
        """
        levels = [
            (level, place, arcs)
            for arcs, part in zip(self.each, self.parts(white), strict=True)
            for place, level in arcs.peaks(part, least).items()
        ]
        kept: dict[Point, Arcs] = {}
        for _, place, arcs in sorted(levels, key=lambda entry: -entry[0]):
            reach = max(arcs.blur, 2 * arcs.pixel)
            if all(band is arcs or math.dist(place, other) > reach for other, band in kept.items()):
                kept[place] = arcs
        return list(kept)
