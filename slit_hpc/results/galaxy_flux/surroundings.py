"""The pixels around a galaxy, and the light in them that is not its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.picture import Picture
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.galaxy_flux.cells import Cells

# Pixels are used out to the lesser of these distances from the galaxy's centre.
_RADIUS_ARCSEC, _RADIUS_PIXELS = 30.0, 400
_MODEL_ERROR = 0.02  # of the galaxy's light in each cell
_LENSED_ERROR = 0.2  # of the arcs' light and the point sources', in each cell and as a whole
_SKY_ERROR = 0.03  # of a pixel's noise, for the flat field and for undetected objects
_OUTSKIRTS = 2, 4, 8  # the sizes of the source's missing light, over that of its bright part
_PEAK_SIGMA, _OUTLINE_SIGMA = 5.0, 2.0  # σ of the smoothed image: an object's peak, and its outline
_CONTRAST = 0.3  # of the modelled light, which an excess must pass to count as another object
_BAD_PIXEL_SIGMA = 6.0  # σ, beyond which a single pixel outside the job's mask is left out
_MARGIN = 0.5  # of an object's radius, which is masked beyond its outline
_WING_SHARE = 0.5  # the rms share of an object's flux that lies beyond its mask
_CORES = np.array([0.3, 1, 3])  # the core radii of an object's wings, over its own radius
_MOST_WINGS = 12  # the brightest objects, whose wings are allowed for
_STAR_WINGS = 0.05  # the rms share of a quasar image's flux that lies beyond the PSF's core


class _Halo(NamedTuple):
    """The wings of an object, which fall as r⁻³ beyond `radius` and have an rms of `flux`."""

    flux: float
    place: complex
    radius: float


class Surroundings:
    """A band's image without the arcs and the point sources, and which of its pixels are usable.

    The job's mask ends a little beyond the arcs, and says nothing of the pixels further out. So
    neighbours, cosmic rays and bad pixels are sought here again.
    """

    def __init__(self, observation: Observation, lens: Lens, fit: BandFit, centre: complex) -> None:
        self._grid, self._lens, self._fit = observation.grid.shifted(fit.offset), lens, fit
        self._fitted, self._noise = observation.mask, observation.noise
        self._sky_noise = float(np.median(self._noise[self._fitted]))
        correlation, pixel = observation.correlation, self._grid.pixel_scale
        self._shared = 1.0 if correlation is None else max(float(correlation.sum()), 1.0)
        self._lensed = fit.lensed_source + (0 if fit.point_sources is None else fit.point_sources)
        self.image, self.blur = observation.image - self._lensed, psf_width(observation) / pixel
        rows, columns = np.indices(self._grid.shape)
        self.places = columns + 1j * rows
        distance = np.abs(self.places - centre)
        holes, _ = ndimage.label(ndimage.binary_fill_holes(self._fitted) & ~self._fitted)
        self.usable = np.isin(holes, [0, holes.flat[distance.argmin()]])  # the core is wanted
        self.usable &= self._fitted | (observation.image != 0)  # a blank pixel is stored as 0
        self.usable &= distance < min(_RADIUS_ARCSEC / pixel, _RADIUS_PIXELS)
        self._halos = list[_Halo]()
        if quasar := fit.quasar:
            column, row = observation.grid.to_pixel(*quasar.positions.T)
            for flux, place in zip(quasar.totals, column + 1j * row, strict=True):
                self._halos.append(_Halo(_STAR_WINGS * flux, place, 3 * self.blur))

    def errors(self, cells: Cells, light: Array) -> Array:
        """The error of each cell's mean, given the galaxy's light there."""
        variance = self._shared * cells.mean(self._noise**2) / cells.counts
        variance += (_LENSED_ERROR * cells.mean(np.abs(self._lensed))) ** 2
        return np.sqrt(variance + (_MODEL_ERROR * light) ** 2 + (_SKY_ERROR * self._sky_noise) ** 2)

    def mask_objects(self, light: Array, sky: float) -> None:
        """Mask whatever stands well above the galaxy's picture `light` and the level `sky`."""
        excess, floor = self.image - light - sky, _CONTRAST * (light + np.abs(self._lensed))
        is_bad = ~self._fitted & (np.abs(excess) > _BAD_PIXEL_SIGMA * self._noise + floor)
        excess = ndimage.median_filter(excess * self.usable, 3)  # a cosmic ray has no wings
        width = max(self.blur / 2, 1.5)
        level = ndimage.gaussian_filter(excess / self._noise * self.usable, width)
        level *= 2 * width * np.sqrt(np.pi / self._shared)  # which gives noise an rms of 1
        stands_out = ndimage.gaussian_filter((excess - floor) * self.usable, width) > 0
        labels, _ = ndimage.label((level > _OUTLINE_SIGMA) & stands_out & self.usable)
        boxes = ndimage.find_objects(labels)
        for label in np.unique(labels[(level > _PEAK_SIGMA) & (labels > 0)]):
            is_object = labels[box := boxes[label - 1]] == label
            radius = np.sqrt(is_object.sum() / np.pi)
            margin = int(_MARGIN * radius) + 2
            near = tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)
            distance = ndimage.distance_transform_edt(labels[near] != label)
            is_outshone = light[near] > excess[box][is_object].mean()  # so the galaxy's core stays
            self.usable[near] &= distance > np.where(is_outshone, 0, margin)
            place = np.average(self.places[box][is_object], weights=level[box][is_object])
            self._halos.append(_Halo(_WING_SHARE * excess[box][is_object].sum(), place, radius))
        self.usable &= ~is_bad

    def patterns(self, cells: Cells, offsets: Array) -> Iterator[Array]:
        """Yield patterns of other light in the cells, each with a unit Gaussian amplitude.

        The patterns are the sky's slope and curvature, the wings of masked objects, and errors of
        the arcs and the point sources. `offsets` are the cells' positions from the galaxy's centre,
        as fractions of the field's radius.
        """
        yield from self._sky_noise * np.array([offsets.real, offsets.imag])
        yield _SKY_ERROR * self._sky_noise * np.abs(offsets) ** 2
        for flux, place, radius in sorted(self._halos, key=lambda h: -h.flux)[:_MOST_WINGS]:
            distance = np.abs(cells.places - place)
            for core in radius * _CORES:
                yield flux * core / (2 * np.pi * np.hypot(distance, core) ** 3)
        if (points := self._fit.point_sources) is not None:
            yield _LENSED_ERROR * cells.mean(points)
        if self._fit.source.any():
            yield from self._of_source(cells)

    def _of_source(self, cells: Cells) -> Iterator[Array]:
        """Yield patterns for the smooth light that a free-form source and the galaxy can trade."""
        arcs, places = self._fit.lensed_source, cells.places
        yield _LENSED_ERROR * cells.mean(arcs)
        yield cells.mean(np.minimum(arcs, self._sky_noise))
        bright = Picture(
            np.square(self._fit.source / self._fit.source.max()), self._fit.source_grid
        )
        x, y = self._lens.trace(*self._grid.to_sky(places.real, places.imag))
        distance = np.abs(x + 1j * y - complex(*bright.centroid())) / bright.half_light_radius()
        for size in _OUTSKIRTS:
            disc = np.exp(-1.68 * np.fmin(distance / size, 30))
            yield _LENSED_ERROR * arcs.sum() * disc / (disc @ cells.counts)
