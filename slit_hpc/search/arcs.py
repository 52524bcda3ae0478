"""One band's view less its main galaxy, weighted for fits with models that are far too simple."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np

from slit_hpc.fit.light.galaxy_fluxes import model_error
from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.likelihood.galaxy_light import departure_images, sky_images
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.operators.psf import Convolution
from slit_hpc.search.view import significance, smoothed

_LEAST_VARIANCE = 0.2  # of the noise's: a pattern of the galaxy that adds less is ignored


class Arcs:
    """One band's view less the sky and the `galaxies` whose role is settled.

    Attributes:
        image: What is left, which holds the arcs and every object whose role is open.
        lights: The image of each of those galaxies, and `light` that of them all.
        noise: The view's noise, with the error of a smooth model of the galaxies.
        weight: One over that noise, once a share of all other light counts as noise too.
        pixel: The pixel scale, in arcseconds.
        blur: The PSF's full width at half maximum, in arcseconds.
    """

    def __init__(self, view: Observation, galaxies: Sequence[Galaxy], sky: float) -> None:
        self.view, self.galaxies, self.sky = view, tuple(galaxies), sky
        self.x, self.y = view.grid.coordinates()
        self.pixel, self.blur = view.grid.pixel_scale, psf_width(view)
        self.lights = [galaxy.light(view) for galaxy in galaxies]
        self.light = sum(self.lights, np.zeros(view.grid.shape))
        self.image, self.noise = view.image - sky - self.light, view.noise
        if galaxies:
            centres = [galaxy.centre for galaxy in galaxies]
            self.noise = np.hypot(self.noise, model_error(view, self.light, centres))
        self.weight = self.weight_for(SEARCH.shape_error)
        self._convolutions: dict[tuple[int, ...], Convolution] = {}

    @property
    def galaxy(self) -> Galaxy | None:
        """The main deflector's galaxy, or None if the image shows none."""
        return self.galaxies[0] if self.galaxies else None

    def weight_for(self, share: float) -> Array:
        """One over each pixel's error, if that `share` of the light in `image` counts as noise."""
        bright = np.maximum(smoothed(self.image, self.view.mask, 0.7), 0)
        return (self.view.mask / np.hypot(self.noise, share * bright)).astype(np.float32)

    @cached_property
    def departures(self) -> Array:
        """The rows Q for which 1 - QᵀQ is the precision of a whitened, flat image.

        They marginalise the sky, and the ways in which a real galaxy departs from a smooth one.
        """
        view = self.view
        patterns = [sky_images(view.grid, float(np.median(view.noise)))]
        for galaxy, light in zip(self.galaxies, self.lights, strict=True):
            patterns.append(departure_images(view, view.grid, galaxy.values, light))
        white = (np.concatenate(patterns) * self.weight).reshape(-1, self.weight.size)
        variances, mixing = np.linalg.eigh(white @ white.T)
        kept = variances > _LEAST_VARIANCE
        return ((mixing[:, kept] / np.sqrt(1 + variances[kept])).T @ white).astype(np.float32)

    def pull(self, images: Array) -> Array:
        """An image or a stack, whitened and less the galaxies' departures that fit it best."""
        white = np.multiply(images, self.weight, dtype=np.float32).reshape(-1, self.weight.size)
        return (white - white @ self.departures.T @ self.departures).reshape(images.shape)

    def left(self, image: Array) -> Array:
        """An image less the galaxies' departures that fit it best, and 0 where it is masked."""
        return self.pull(image) / np.where(self.view.mask, self.weight, np.inf)

    def less(self, background: Array) -> "Arcs":
        """A copy with a further image subtracted, and with the same weights."""
        other = copy(self)
        other.image = self.image - background
        return other

    def level(self, white: Array) -> Array:
        """The significance, in σ, of a knot at each place in a whitened image."""
        return significance(white, max(self.blur / self.pixel / 2, 1.0))

    def blurred(self, sky: Array) -> Array:
        """A sky or a stack under the PSF. It may be any rectangle of the view."""
        if (shape := sky.shape[-2:]) not in self._convolutions:
            self._convolutions[shape] = Convolution(self.view.psf, (shape[0], shape[1]))
        return self._convolutions[shape].forward(sky)

    def window(self, centre: Point | Array, reach: float) -> tuple[slice, slice]:
        """The rows and columns of the square that reaches `reach` arcseconds from `centre`."""
        half = round(reach / self.pixel)
        middle = np.round(self.view.grid.to_pixel(centre[0], centre[1]))[::-1].astype(int)
        rows, columns = (
            slice(first := max(min(at - half, size - 2 * half), 0), min(first + 2 * half, size))
            for at, size in zip(middle.tolist(), self.image.shape, strict=True)
        )
        return rows, columns
