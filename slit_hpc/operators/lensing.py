"""The lensing operator F: each image pixel is the mean of the source at its rays' landing points."""

from typing import TYPE_CHECKING

import numpy as np
from numba import uint64
from numpy.typing import DTypeLike

from slit_hpc.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.operators.rays import Rays
from slit_hpc.operators.threads import in_bands

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Lensing:
    """F for rays that land at (`column`, `row`) of a source grid, outside which the source is 0.

    A ray stores the flat index of its lower-left source pixel and four interpolation weights.
    """

    def __init__(
        self,
        rays: Rays,
        column: Array,
        row: Array,
        source_shape: tuple[int, int],
        interpolation: str = "bilinear",
        dtype: DTypeLike = np.float32,
    ) -> None:
        self.rays = rays
        self.source_shape = source_shape
        self.dtype = np.dtype(dtype)
        self._corner = np.empty(column.size, np.uint32)
        self._weights = np.empty((4, column.size), dtype)
        nearest = {"bilinear": False, "nearest": True}[interpolation]
        arguments = column, row, rays.weight, *source_shape, nearest, self._corner, self._weights
        in_bands(_locate, column.size, column.size, *arguments)

    def forward(self, source: Array) -> Array:
        """F s."""
        image = np.empty(self.rays.shape, self.dtype)
        flat = np.ascontiguousarray(source, self.dtype).reshape(-1)
        table = self.rays.starts, self._corner, self._weights, self.source_shape[1]
        in_bands(_gather, image.size, self._corner.size, *table, flat, image.reshape(-1))
        return image

    def adjoint(self, image: Array) -> Array:
        """Fᵀ y."""
        source = np.zeros(self.source_shape, self.dtype)
        self.add_adjoint(image, source)
        return source

    def add_adjoint(self, image: Array, source: Array) -> None:
        """Add Fᵀ y to the C-contiguous array `source`."""
        flat = np.ascontiguousarray(image, self.dtype).reshape(-1)
        table = self.rays.pixel, self._corner, self._weights, self.source_shape[1]
        _scatter(*table, flat, source.reshape(-1))

    def to_sparse(self) -> "csr_array":
        """F as a matrix from flat source pixels to flat image pixels."""
        from scipy.sparse import coo_array

        height, width = self.source_shape
        columns = self._corner + np.array([[0], [1], [width], [width + 1]])
        entries = self._weights.ravel(), (np.tile(self.rays.pixel, 4), columns.ravel())
        matrix = coo_array(entries, shape=(self.rays.starts.size - 1, height * width)).tocsr()
        matrix.eliminate_zeros()
        return matrix


@kernel
def _locate(
    first: int,
    last: int,
    column: Array,
    row: Array,
    share: Array,
    height: int,
    width: int,
    nearest: bool,
    corner: Array,
    weights: Array,
) -> None:
    for k in range(uint64(first), uint64(last)):
        u = np.floor(column[k] + 0.5) if nearest else column[k]
        v = np.floor(row[k] + 0.5) if nearest else row[k]
        # Written so that a NaN lands on pixel 0 and not outside the array.
        i = np.floor(min(u, width - 2.0)) if u > 0 else 0.0
        j = np.floor(min(v, height - 2.0)) if v > 0 else 0.0
        left, right = max(1 - abs(u - i), 0.0), max(1 - abs(u - i - 1), 0.0)
        low, high = share[k] * max(1 - abs(v - j), 0.0), share[k] * max(1 - abs(v - j - 1), 0.0)
        corner[k] = np.int32(j * width + i)
        weights[0, k] = low * left
        weights[1, k] = low * right
        weights[2, k] = high * left
        weights[3, k] = high * right


@kernel
def _gather(
    first: int,
    last: int,
    starts: Array,
    corner: Array,
    weights: Array,
    width: int,
    source: Array,
    image: Array,
) -> None:
    one, up = uint64(1), uint64(width)
    for p in range(uint64(first), uint64(last)):
        total = image.dtype.type(0)
        k, stop = uint64(starts[p]), uint64(starts[p + one])
        while k < stop:
            c = uint64(corner[k])
            low = weights[0, k] * source[c] + weights[1, k] * source[c + one]
            total += low + weights[2, k] * source[c + up] + weights[3, k] * source[c + up + one]
            k += one
        image[p] = total


@kernel
def _scatter(
    pixel: Array, corner: Array, weights: Array, width: int, image: Array, source: Array
) -> None:
    one, up = uint64(1), uint64(width)
    for k in range(uint64(corner.size)):
        value, c = image[pixel[k]], uint64(corner[k])
        source[c] += weights[0, k] * value
        source[c + one] += weights[1, k] * value
        source[c + up] += weights[2, k] * value
        source[c + up + one] += weights[3, k] * value
