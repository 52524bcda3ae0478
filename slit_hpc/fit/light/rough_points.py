"""Fitting points in an image that also holds galaxies and arcs, before those have a model.

The data and the model are both high-pass filtered, to lose their light on scales beyond the PSF's.
Each point has a core with the PSF's shape. It also gets a wider halo, for the light of its host,
and for a PSF that is too narrow or too wide.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.profiles.point_spread import PointPainter

_HALO_SIGMA = 0.7  # widths of the PSF: the blur that turns a core into its halo
_BACKGROUND_SIGMA = 1.2  # widths of the PSF: the smoothing that defines the background
# The share of the smoothed light that counts as noise, which gives a point's pixels much the same
# weight.
_MODEL_ERROR = 0.2
_WIDEST_CORE = 2.5  # widths of the PSF: the largest radius of a point's masked core
_LONGEST_MOVE = 0.5  # pixels that a point may move in one step


class RoughPoints(NamedTuple):
    """Fitted points of light. Each array has an entry for each point."""

    positions: Array  # (points, 2): x and y in arcseconds
    cores: Array  # the flux that has the PSF's shape
    halos: Array  # the flux in a wider halo, of either sign
    errors: Array  # of the cores, by the noise alone

    @property
    def fluxes(self) -> Array:
        """Each point's flux: its core, and as much of its halo as a wrong PSF could explain."""
        most = np.abs(self.cores) / 2
        return self.cores + np.clip(self.halos, -most, most)

    @property
    def sharpness(self) -> Array:
        """The core's share of each point's flux.

        It is 1 for the PSF, a half for a star that is 10% wider, and less for a nucleus or an arc.
        """
        return self.cores / np.maximum(self.cores + self.halos, np.abs(self.cores) / 10 + 1e-300)

    def only(self, which: Array | list[int]) -> "RoughPoints":
        """The points that `which` selects, by their indices or by a mask."""
        return RoughPoints(*(part[which] for part in self))


class PointFit:
    """Fits points of light in one observation, which should not be much larger than the lens.

    Attributes:
        width: The PSF's full width at half maximum, in pixels.
        visible: True where a point can be found: on fitted pixels, and in small holes among them.
    """

    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self._painter = PointPainter.of(observation, observation.grid)
        self.width = psf_width(observation) / observation.grid.pixel_scale
        self._coverage = np.maximum(self._blurred(1.0 * observation.mask, _BACKGROUND_SIGMA), 1e-6)
        light = np.where(
            observation.mask,
            np.abs(observation.image - np.median(observation.image[observation.mask])),
            0,
        )
        self._weight = observation.mask / np.hypot(
            observation.noise, _MODEL_ERROR * self._blurred(light, _BACKGROUND_SIGMA)
        )
        self._nearest, self.visible = _small_holes(observation.mask, _WIDEST_CORE * self.width)
        self._data = self._white(observation.image)
        self._residual = self._data

    def light(self, points: RoughPoints) -> Array:
        """The image of the points, with each halo held to the flux of its core."""
        images, most = self._painter.at(points.positions), np.abs(points.cores)
        halos = np.tensordot(np.clip(points.halos, -most, most), images, 1)
        return np.tensordot(points.cores, images, 1) + self._blurred(halos, _HALO_SIGMA)

    def fitted(self, positions: Array, steps: int) -> RoughPoints:
        """The points after `steps` steps from `positions`, each of at most half a pixel."""
        grid, n = self._observation.grid, len(positions)
        for step in range(steps + 1):
            images = self._painter.at(positions)
            columns = [images, self._blurred(images, _HALO_SIGMA)]
            if step < steps:
                columns += list(grid.pixel_scale * self._painter.slopes(positions).swapaxes(0, 1))
            design = self._white(np.concatenate(columns)).reshape(n * len(columns), -1)
            gram = design @ design.T
            inverse = np.linalg.inv(gram + np.diag(1e-4 * np.diag(gram) + 1e-30))
            amplitudes = inverse @ (design @ self._data.ravel())
            cores, halos, *moves = amplitudes.reshape(-1, n)
            if moves:
                shifts = np.array(moves) / np.maximum(np.abs(cores), np.sqrt(np.diag(inverse))[:n])
                shifts /= np.maximum(np.hypot(*shifts) / _LONGEST_MOVE, 1)
                positions = positions + grid.pixel_scale * shifts.T
        self._residual = self._data - (amplitudes @ design).reshape(grid.shape)
        noise = (self._observation.noise * self._weight).ravel()
        return RoughPoints(
            positions, cores, halos, np.linalg.norm(inverse[:n] @ design * noise, axis=1)
        )

    def peaks(self) -> tuple[Array, Array]:
        """Two images of the last fit's residual, smoothed by the PSF: its height, and that in σ.

        Each small hole in the mask is filled from its rim, so that a point whose saturated core is
        masked still peaks in its middle.
        """
        sigma, mask = self.width / 2.355, self._observation.mask
        height, level = (
            ndimage.gaussian_filter(image[self._nearest] * self.visible, sigma, mode="constant")
            for image in (self._residual / np.where(mask, self._weight, 1), self._residual)
        )
        return height, level * 2 * np.sqrt(np.pi) * sigma

    def common_shift(self, positions: Array, reach: float) -> Array:
        """The shift in x and y, up to `reach` arcseconds, that best puts `positions` on peaks."""
        grid = self._observation.grid
        axis = np.arange(0, reach + grid.pixel_scale, grid.pixel_scale / 2)
        axis = np.concatenate([-axis[:0:-1], axis])
        shifts = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        column, row = grid.to_pixel(*(shifts[:, None] + positions).T)
        heights = ndimage.map_coordinates(self.peaks()[1], [row, column], order=1)
        return shifts[np.argmax(np.arcsinh(heights / 3).sum(axis=0))]

    def _white(self, images: Array) -> Array:
        """The images less their smooth background, and weighted by one over their error."""
        images = images * self._observation.mask
        return (images - self._blurred(images, _BACKGROUND_SIGMA) / self._coverage) * self._weight

    def _blurred(self, images: Array, widths: float) -> Array:
        sigmas = (*[0] * (images.ndim - 2), *[widths * self.width] * 2)
        return ndimage.gaussian_filter(images, sigmas, mode="constant", truncate=3)


def _small_holes(mask: Array, radius: float) -> tuple[tuple[Array, ...], Array]:
    """The index of each pixel's nearest fitted one, and the mask with its small holes closed.

    A hole is small if none of it lies over `radius` pixels from a fitted pixel.
    """
    depth, nearest = ndimage.distance_transform_edt(~mask, return_indices=True)
    holes, _ = ndimage.label(ndimage.binary_fill_holes(mask) & ~mask)
    return tuple(nearest), mask | ((holes > 0) & ~np.isin(holes, holes[depth > radius]))
