"""The image-plane positions that are traced to the source."""

from dataclasses import dataclass

import numpy as np
from numba import uint64

from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid


@dataclass(frozen=True, eq=False)
class Rays:
    """The rays through an image's pixels, sorted by pixel.

    Attributes:
        shape: The image's number of rows and columns.
        x: Each ray's x, in arcseconds.
        y: Each ray's y, in arcseconds.
        starts: The rays of the flat pixel p are those from `starts[p]` up to `starts[p + 1]`.
        pixel: The flat index of each ray's pixel.
        weight: Each ray's share of its pixel.
    """

    shape: tuple[int, int]
    x: Array
    y: Array
    starts: Array
    pixel: Array
    weight: Array

    @classmethod
    def regular(cls, grid: PixelGrid, per_side: Array | int) -> "Rays":
        """An even pattern of n x n rays in each pixel, where n is `per_side`.

        n may be an array with a number for each pixel, and a pixel with 0 gets no rays.
        """
        sides = np.broadcast_to(per_side, grid.shape).astype(np.int32).ravel()
        counts = sides**2
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.uint32)
        pixel = np.repeat(np.arange(sides.size, dtype=np.uint32), counts)
        origin = np.array(grid.to_sky(-0.5, -0.5), float)
        x, y, weight = _spread(
            sides.reshape(grid.shape), pixel.size, origin, np.array(grid.matrix, float)
        )
        return cls(grid.shape, x, y, starts, pixel, weight)

    def shifted(self, shift: tuple[float, float]) -> tuple[Array, Array]:
        """The rays' x and y in arcseconds, after the image's offset `shift` is added."""
        return (self.x + shift[0], self.y + shift[1]) if any(shift) else (self.x, self.y)

    def average(self, values: Array) -> Array:
        """Average a value for each ray over each pixel. Rows of values give a stack of images."""
        rows = np.ascontiguousarray(values, float).reshape(-1, self.pixel.size)
        images = np.zeros((len(rows), self.starts.size - 1))
        _accumulate(self.pixel, self.weight, rows, images)
        return images.reshape(*np.shape(values)[:-1], *self.shape)


@kernel
def _spread(sides: Array, count: int, origin: Array, matrix: Array) -> tuple[Array, Array, Array]:
    """The rays' x, y and weight, where `origin` is the outer corner of the first pixel."""
    x, y, weight, k = np.empty(count), np.empty(count), np.empty(count), 0
    for row in range(sides.shape[0]):
        for column in range(sides.shape[1]):
            side = sides[row, column]
            step = 1 / max(side, 1)
            for down in range(side):
                for across in range(side):
                    u, v = column + (across + 0.5) * step, row + (down + 0.5) * step
                    x[k] = origin[0] + matrix[0, 0] * u + matrix[0, 1] * v
                    y[k] = origin[1] + matrix[1, 0] * u + matrix[1, 1] * v
                    weight[k], k = step * step, k + 1
    return x, y, weight


@kernel
def _accumulate(pixel: Array, weight: Array, rows: Array, images: Array) -> None:
    for n in range(uint64(len(rows))):
        for k in range(uint64(pixel.size)):
            images[n, pixel[k]] += weight[k] * rows[n, k]
