"""The image of a point source: the PSF, shifted by quintic-spline interpolation.

A shift is separable, so it takes two small matrix products. scipy.ndimage would evaluate the spline
pixel by pixel, which is slower, and a point's images are drawn at every proposal.
"""

from typing import NamedTuple

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, Observation

_MARGIN = 5  # pixels of zeros around the PSF
_POSITION_STEP = 0.02  # pixels, for central differences


class PointSpread:
    """Draws points of unit flux on images of one shape."""

    def __init__(self, psf: Array, shape: tuple[int, int], sampling: int = 1) -> None:
        """`psf` is what a pixel records of a point, at `sampling` offsets to a pixel."""
        from scipy.ndimage import spline_filter

        self._shape, self._sampling = shape, sampling
        self._coefficients = spline_filter(np.pad(psf, _MARGIN), 5, mode="grid-constant")

    @classmethod
    def of(cls, observation: Observation, shape: tuple[int, int]) -> "PointSpread":
        """The `PointSpread` of an observation, from its effective PSF if it has one."""
        if observation.effective_psf:
            return cls(observation.effective_psf.values, shape, EFFECTIVE_SAMPLING)
        return cls(observation.psf, shape)

    def images(self, columns: Array, rows: Array) -> Array:
        """A stack with an image of each point, at columns and rows within the image or not."""
        stack = np.empty((len(rows), *self._shape))
        for image, column, row in zip(stack, columns, rows, strict=True):
            image[...] = self._basis(0, row) @ self._coefficients @ self._basis(1, column).T
        return stack

    def _basis(self, axis: int, position: float) -> Array:
        """The quintic B-spline of each coefficient, at each pixel along one axis."""
        length = self._coefficients.shape[axis]
        knots = self._sampling * position + np.arange(length) - length // 2
        basis = np.abs(self._sampling * np.arange(self._shape[axis])[:, None] - knots)
        near = basis < 3
        ramps = np.maximum(np.array([3.0, 2.0, 1.0])[:, None] - basis[near], 0)
        outer, middle, inner = ramps * np.square(np.square(ramps))
        basis[...] = 0
        basis[near] = (outer - 6 * middle + 15 * inner) / 120
        return basis


class PointPainter(NamedTuple):
    """Draws points of unit flux on a grid. A quasar's images and `[[point_source]]`s all use it.

    Positions have a row of x and y, in arcseconds, for each point.
    """

    spread: PointSpread
    grid: PixelGrid

    @classmethod
    def of(cls, observation: Observation, grid: PixelGrid) -> "PointPainter":
        """The painter with an observation's PSF."""
        return cls(PointSpread.of(observation, grid.shape), grid)

    def at(self, positions: Array) -> Array:
        """A stack with the image of each point."""
        return self.spread.images(*self.grid.to_pixel(*positions.T))

    def slopes(self, positions: Array) -> Array:
        """Each image's change per arcsecond in x and in y, as (points, 2, rows, columns)."""
        step = _POSITION_STEP * self.grid.pixel_scale
        changes = [self.at(positions + s) - self.at(positions - s) for s in step * np.eye(2)]
        return np.stack(changes, axis=1) / (2 * step)
