"""The lensing operator F: each image pixel is the mean of the source where its rays land.

    (F s)_p = Σ_{rays k of pixel p} w_k s(β_k),    with s interpolated bilinearly

β_k is where ray k meets the source plane, and w_k is its share of the pixel. This is the F of Galan
et al. (2021), Eq. 2 and Sect. 4.2, which has one ray for each pixel.

F is sparse, and is built anew for every proposal. A table with one entry for each ray is quicker to
build and to apply than a scipy.sparse matrix, which `Lensing.to_sparse` gives when it is wanted.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numba import uint64
from numpy.typing import DTypeLike

from slit_hpc.kernels.compiled import inlined, kernel
from slit_hpc.kernels.squares import load_four, load_square, store_square, total
from slit_hpc.kernels.threads import in_strips
from slit_hpc.model.arrays import Array
from slit_hpc.operators.base import Operator
from slit_hpc.operators.rays import Rays

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_STREAMS = 8  # the number of distant runs of rays that take turns in the adjoint
_Table = tuple[Array, Array, Array]  # each ray's pixel, corner and weights
_Strip = tuple[int, int] | None  # the flat pixels of the source that a thread may write


class Lensing(Operator):
    """The operator F for rays that land at (`column`, `row`), in pixels of the source's grid.

    The source is 0 outside that grid. Each ray stores the flat index of its lower-left source pixel
    and four interpolation weights. `interpolation` is "bilinear" or "nearest".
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
        self._weights = np.empty(4 * column.size, dtype)
        nearest = {"bilinear": False, "nearest": True}[interpolation]
        arguments = column, row, rays.weight, *source_shape, nearest, self._corner, self._weights
        in_strips(_locate, column.size, column.size, *arguments)

    def forward(self, source: Array) -> Array:
        """Lens a source of `source_shape`, and return the image F s, before any PSF."""
        image = np.empty(self.rays.shape, self.dtype)
        flat = np.ascontiguousarray(source, self.dtype).reshape(-1)
        table = self.rays.starts, self._corner, self._weights, self.source_shape[1]
        in_strips(_gather, image.size, self._corner.size, *table, flat, image.reshape(-1))
        return image

    def adjoint(self, image: Array) -> Array:
        """Return Fᵀ y, which spreads each image pixel over the source pixels that its rays hit."""
        source = np.zeros(self.source_shape, self.dtype)
        self.add_adjoint(image, source)
        return source

    def add_adjoint(self, image: Array, source: Array) -> None:
        """Add Fᵀ y to the C-contiguous array `source`."""
        flat = np.ascontiguousarray(image, self.dtype).reshape(-1)
        (height, width), table = self.source_shape, (self.rays.pixel, self._corner, self._weights)
        in_strips(_scatter, height, self._corner.size, table, width, flat, source.reshape(-1))

    def to_sparse(self) -> "csr_array":
        """The operator as a sparse matrix, of the shape (image pixels, source pixels)."""
        from scipy.sparse import coo_array

        height, width = self.source_shape
        columns = self._corner[:, None] + np.array([0, 1, width, width + 1])
        entries = self._weights, (np.repeat(self.rays.pixel, 4), columns.ravel())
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
    """Fill in the `corner` and the four `weights` of the rays from `first` to `last`."""
    real = weights.dtype.type
    zero, one, last_column, last_row = real(0), real(1), real(width - 2), real(height - 2)
    for k in range(uint64(first), uint64(last)):
        u, v, part = real(column[k]), real(row[k]), real(share[k])
        if nearest:
            u, v = np.floor(u + real(0.5)), np.floor(v + real(0.5))
        # Written so that a NaN lands on pixel 0 and not outside the array.
        i = np.floor(min(u, last_column)) if u > zero else zero
        j = np.floor(min(v, last_row)) if v > zero else zero
        u, v, at = u - i, v - j, uint64(4) * k
        left, right = max(one - abs(u), zero), max(one - abs(u - one), zero)
        low, high = part * max(one - abs(v), zero), part * max(one - abs(v - one), zero)
        corner[k] = np.int32(np.int32(j) * np.int32(width) + np.int32(i))
        weights[at] = low * left
        weights[at + uint64(1)] = low * right
        weights[at + uint64(2)] = high * left
        weights[at + uint64(3)] = high * right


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
    """Compute F s for the flat image pixels from `first` to `last`."""
    one = uint64(1)
    for p in range(uint64(first), uint64(last)):
        k, stop = uint64(starts[p]), uint64(starts[p + one])
        if k == stop:
            image[p] = 0
            continue
        sums = load_four(weights, k) * load_square(source, corner[k], width)
        k += one
        while k < stop:
            sums = sums + load_four(weights, k) * load_square(source, corner[k], width)
            k += one
        image[p] = total(sums)


@kernel
def _scatter(first: int, last: int, table: _Table, width: int, image: Array, source: Array) -> None:
    """Add Fᵀ y to the source's rows from `first` to `last`.

    The order of each sum does not depend on that range, so threads change no bit of the result.
    """
    if first == 0 and last * width == source.size:
        _in_turns(None, table, width, image, source)
    else:
        _in_turns((first * width, last * width), table, width, image, source)


@inlined
def _in_turns(strip: _Strip, table: _Table, width: int, image: Array, source: Array) -> None:
    """Deposit every ray. Distant rays take turns, as neighbours would wait on each other."""
    count = uint64(table[0].size)
    run = count // uint64(_STREAMS)
    for i in range(run):
        for stream in range(uint64(_STREAMS)):
            _deposit(stream * run + i, strip, table, width, image, source)
    for k in range(uint64(_STREAMS) * run, count):
        _deposit(k, strip, table, width, image, source)


@inlined
def _deposit(k: Any, strip: _Strip, table: _Table, width: int, image: Array, source: Array) -> None:
    """Add ray k's share of its image pixel to those of its four source pixels in `strip`."""
    pixel, corner, weights = table
    at, rows = corner[k], (True, True)
    if strip is not None:
        rows = strip[0] <= at < strip[1], strip[0] <= at + width < strip[1]
    if rows[0] or rows[1]:
        added = load_four(weights, k) * image[pixel[k]]
        store_square(source, at, width, load_square(source, at, width) + added, rows)
