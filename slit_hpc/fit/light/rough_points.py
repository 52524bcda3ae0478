"""Points in an image that also holds galaxies and arcs, before any of those has a model.

The data and the model both lose their light on scales beyond the PSF's. Each point also gets a
halo, for the light of its host, and for a PSF that is too narrow or too wide.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.profiles.point_spread import PointSpread

_HALO, _BACKGROUND = 0.7, 1.2  # the σ of each, in widths of the PSF
_MODEL_ERROR = 0.2  # of the light on that scale, which gives a point's pixels much the same weight
_STEP, _LONGEST = 0.05, 0.5  # pixels: of central differences, and of a move


class RoughPoints(NamedTuple):
    """With an entry for each."""

    positions: Array  # x and y
    cores: Array  # the flux that has the PSF's shape
    halos: Array
    errors: Array  # of the cores, by the noise alone

    @property
    def fluxes(self) -> Array:
        """With as much of the halos as a wrong PSF explains."""
        most = np.abs(self.cores) / 2
        return self.cores + np.clip(self.halos, -most, most)

    @property
    def sharpness(self) -> Array:
        """1 for the PSF, a half for a star that is 10% wider, and less for a nucleus or an arc."""
        return self.cores / np.maximum(self.cores + self.halos, np.abs(self.cores) / 10 + 1e-300)

    def only(self, which: Array | list[int]) -> "RoughPoints":
        """Those of them."""
        return RoughPoints(*(part[which] for part in self))


class PointFit:
    """Of one observation, which should not be much larger than the lens."""

    def __init__(self, seen: Observation) -> None:
        self._seen, self._spread = seen, PointSpread.of(seen, seen.grid.shape)
        self.width = psf_width(seen) / seen.grid.pixel_scale  # in pixels
        self._share = np.maximum(self._blurred(1.0 * seen.mask, _BACKGROUND), 1e-6)
        light = np.where(seen.mask, np.abs(seen.image - np.median(seen.image[seen.mask])), 0)
        self._weight = seen.mask / np.hypot(
            seen.noise, _MODEL_ERROR * self._blurred(light, _BACKGROUND)
        )
        self._data = self._white(seen.image)
        self._left = self._data

    def light(self, points: RoughPoints) -> Array:
        """Their image, with no halo that outshines its core."""
        images, most = self._images(points.positions), np.abs(points.cores)
        halos = np.tensordot(np.clip(points.halos, -most, most), images, 1)
        return np.tensordot(points.cores, images, 1) + self._blurred(halos, _HALO)

    def fitted(self, positions: Array, steps: int) -> RoughPoints:
        """After so many steps from those positions, none of more than half a pixel."""
        grid, n = self._seen.grid, len(positions)
        for step in range(steps + 1):
            images = self._images(positions)
            columns = [images, self._blurred(images, _HALO)]
            for shift in _STEP * grid.matrix.T if step < steps else ():
                change = self._images(positions + shift) - self._images(positions - shift)
                columns.append(change / (2 * _STEP))
            design = self._white(np.concatenate(columns)).reshape(n * len(columns), -1)
            gram = design @ design.T
            inverse = np.linalg.inv(gram + np.diag(1e-4 * np.diag(gram) + 1e-30))
            found = inverse @ (design @ self._data.ravel())
            cores, halos, *moves = found.reshape(-1, n)
            if moves:
                shifts = np.array(moves) / np.maximum(np.abs(cores), np.sqrt(np.diag(inverse))[:n])
                shifts /= np.maximum(np.hypot(*shifts) / _LONGEST, 1)
                positions = positions + (grid.matrix @ shifts).T
        self._left = self._data - (found @ design).reshape(grid.shape)
        noise = (self._seen.noise * self._weight).ravel()
        return RoughPoints(
            positions, cores, halos, np.linalg.norm(inverse[:n] @ design * noise, axis=1)
        )

    def peaks(self) -> tuple[Array, Array]:
        """At each pixel, the height of what the last fit has left, and its significance."""
        sigma, left = self.width / 2.355, self._left / np.where(self._seen.mask, self._weight, 1)
        height, level = (
            ndimage.gaussian_filter(a, sigma, mode="constant") for a in (left, self._left)
        )
        return height, level * 2 * np.sqrt(np.pi) * sigma

    def common_shift(self, positions: Array, reach: float) -> Array:
        """The x and y, up to `reach` arcseconds, that best bring those positions onto points."""
        grid = self._seen.grid
        axis = np.arange(0, reach + grid.pixel_scale, grid.pixel_scale / 2)
        axis = np.concatenate([-axis[:0:-1], axis])
        shifts = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        column, row = grid.to_pixel(*(shifts[:, None] + positions).T)
        heights = ndimage.map_coordinates(self.peaks()[1], [row, column], order=1)
        return shifts[np.argmax(np.arcsinh(heights / 3).sum(axis=0))]

    def _images(self, positions: Array) -> Array:
        return self._spread.images(*self._seen.grid.to_pixel(*positions.T))

    def _white(self, images: Array) -> Array:
        images = images * self._seen.mask
        return (images - self._blurred(images, _BACKGROUND) / self._share) * self._weight

    def _blurred(self, images: Array, widths: float) -> Array:
        sigmas = (*[0] * (images.ndim - 2), *[widths * self.width] * 2)
        return ndimage.gaussian_filter(images, sigmas, mode="constant", truncate=3)
