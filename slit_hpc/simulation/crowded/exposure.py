"""Euclid-like and Hubble-like exposures of a crowded field, in one band or several."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import EffectivePsf, Observation
from slit_hpc.simulation.camera import (
    Camera,
    as_stored,
    cosmic_rays,
    drizzle_correlation,
    point_image,
    resampled,
    unit_noise,
)
from slit_hpc.simulation.crowded.light import Glow, flux_of
from slit_hpc.simulation.crowded.population import Body
from slit_hpc.simulation.picture import pixel_means
from slit_hpc.simulation.render import fine_grid, recorded

_MARGIN = 6  # pixels beyond the frame from which the PSF carries light in
_FAINTEST = flux_of(29.5)  # per square arcsecond: a galaxy is drawn down to 4% of the sky's noise
_SATURATION = flux_of(20.6)  # the most flux that one pixel records
_SPIKE_SHARE = 0.006  # of a star's flux, in each of its spikes
_WING_START = 10  # pixels from a star, beyond which its light falls as the cube of the distance


class Filter(NamedTuple):
    """One band of a telescope. All of a telescope's bands lie on one grid of pixels."""

    name: str
    camera: Camera
    zero_point: float  # the AB magnitude of one count per second
    colour: float  # the magnitudes by which a redness of 1 is brighter than in the first band
    blur: float  # the σ in pixels by which the PSF is wider than the mirror's
    spikes: int  # the number of a star's diffraction spikes
    overstated: float = 1.0  # the noise map over the true noise, which resampling has lowered
    is_coarse: bool = False  # whether it was interpolated from pixels thrice as large


FILTERS = {
    "euclid": (
        Filter("VIS", Camera(0.1, 0.71, 0.0028, 7000.0, 1.2), 24.6, 0.0, 0.45, 6, 1.3),
        Filter("NIR_H", Camera(0.1, 1.77, 0.0025, 30000.0, 1.2), 24.6, 1.5, 0.6, 6, 1.3, True),
        Filter("NIR_Y", Camera(0.1, 1.08, 0.0028, 30000.0, 1.2), 24.6, 0.9, 0.6, 6, 1.3, True),
    ),
    "hubble": (
        Filter("F814W", Camera(0.05, 0.8, 0.005, 2200.0), 25.9, 0.0, 0.55, 4),
        Filter("F606W", Camera(0.05, 0.59, 0.007, 2200.0), 26.5, -1.1, 0.6, 4),
        Filter("F435W", Camera(0.05, 0.43, 0.004, 2200.0), 25.7, -2.5, 0.6, 4),
    ),
}


class Patch(NamedTuple):
    """Light of one colour on a part of the fine grid, as flux per square arcsecond."""

    window: tuple[slice, slice]
    brightness: Array
    redness: float


@dataclass(frozen=True, eq=False)
class BandCamera:
    """A filter with the PSF and the noise's correlation that it has in one exposure."""

    filter: Filter
    grid: PixelGrid
    psf: EffectivePsf
    given_psf: Array  # which the observer gets
    correlation: Array

    @classmethod
    def drawn(cls, band: Filter, grid: PixelGrid, rng: Generator) -> "BandCamera":
        """Draw the optics. The true PSF is up to about 4% wider than the given one."""
        psf = band.camera.effective_psf(rng, band.blur * rng.uniform(0.85, 1.15))
        correlation = drizzle_correlation(rng.uniform(0.13, 0.2))
        if band.is_coarse:
            psf, correlation = resampled(psf)
        true = EffectivePsf(ndimage.gaussian_filter(psf.values, rng.uniform(0, 1)))
        return cls(band, grid, true, psf.on_pixels(), correlation)

    @property
    def sky(self) -> PixelGrid:
        """The fine grid on which light is drawn, which reaches beyond the frame."""
        rows, columns = (n + 2 * _MARGIN for n in self.grid.shape)
        return fine_grid(PixelGrid((rows, columns), self.grid.matrix), self.psf)

    def counts(self, redness: float) -> float:
        """The counts per second from an object of that colour with unit flux in the first band."""
        return 1 / flux_of(self.filter.zero_point + redness * self.filter.colour)

    def image_of(self, patches: Iterable[Patch]) -> Array:
        """The noise-free image of that light, in counts per second."""
        sky = np.zeros(self.sky.shape)
        for window, brightness, redness in patches:
            sky[window] += self.counts(redness) * self.grid.pixel_scale**2 * brightness
        return recorded(sky, self.psf)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]

    def star_image(self, star: Body, roll: float) -> Array:
        """A star with the wings and the spikes, turned by `roll` radians, that the PSF lacks."""
        column, row = map(float, self.grid.to_pixel(star.centre.real, star.centre.imag))
        core, (rows, columns) = self.psf.on_pixels(), np.indices(self.grid.shape)
        z = (columns - column + 1j * (rows - row)) * np.exp(-1j * roll)
        distance, radii = np.abs(z), np.hypot(*(np.indices(core.shape) - len(core) // 2))
        level = core[np.abs(radii - _WING_START) < 1].mean()
        wings = level * (_WING_START / distance.clip(_WING_START)) ** 3
        image = np.where(distance < _WING_START, point_image(z.shape, column, row, self.psf), wings)
        across = distance * np.sin(self.filter.spikes / 2 * np.angle(z)) * 2 / self.filter.spikes
        spikes = np.exp(-(across**2) / 2) / math.sqrt(math.tau) * 3 / (distance + 3) ** 2
        return star.flux * self.counts(star.redness) * (image + _SPIKE_SHARE * spikes)

    def observe(self, light: Array, rng: Generator) -> tuple[Observation, Array]:
        """Add noise, an error of the sky's level, saturation and cosmic rays to an image.

        Returns the observation, and the x and y in arcseconds of each cosmic ray, as two columns.
        """
        camera, shape = self.filter.camera, self.grid.shape
        hits = cosmic_rays(shape, 0 if self.filter.is_coarse else int(rng.integers(0, 6)), rng)
        image = light + camera.noise(light) * unit_noise(shape, self.correlation, rng)
        image += camera.background_rms * (hits + rng.normal(0, 0.25))
        image = as_stored(image.clip(max=_SATURATION * self.counts(0)))
        noise = as_stored(self.filter.overstated * camera.noise(image))
        tracks, count = ndimage.label(hits, np.ones((3, 3)))
        rows, columns = np.reshape(
            ndimage.center_of_mass(hits, tracks, range(1, count + 1)), (-1, 2)
        ).T
        observation = Observation(self.grid, image, noise, np.ones(shape, bool), self.given_psf)
        return observation, np.column_stack(self.grid.to_sky(columns, rows))


def patches_of(glows: Sequence[Glow], sky: PixelGrid) -> list[Patch]:
    """Draw each part of a galaxy on those cells of the fine grid on which it can be seen."""
    patches = []
    for glow in glows:
        middle = np.array(sky.to_pixel(glow.centre.real, glow.centre.imag))[::-1]
        reach = glow.reach(_FAINTEST) / sky.pixel_scale + 2
        first, last = np.clip([middle - reach, middle + reach], 0, sky.shape).astype(int)
        if (last > first).all():
            x, y = sky.to_sky(*((first + last - 1) / 2)[::-1])
            stamp = PixelGrid(tuple(last - first), sky.matrix, (float(x), float(y)))
            window = slice(first[0], last[0]), slice(first[1], last[1])
            patches.append(Patch(window, pixel_means(glow, stamp, rays=1), glow.redness))
    return patches
