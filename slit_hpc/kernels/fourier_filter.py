"""Circular convolution of a zero-padded real image, in three sweeps that each stay in the cache.

1. Strips of 16 columns are transformed down, as the real and imaginary parts of 8 complex ones.
2. Strips of 8 vertical frequencies are transformed across, multiplied, and transformed back.
3. The strips of columns are transformed back.

The order of the arithmetic is fixed, so the result never depends on timings or on threads.
"""

import numpy as np

from slit_hpc.kernels.compiled import kernel
from slit_hpc.kernels.fourier import CELL, get, load, put, roots_of_unity, times, transform
from slit_hpc.kernels.lanes import NARROW, aligned, aligned_zeros, store, transpose, zeros
from slit_hpc.kernels.threads import in_strips
from slit_hpc.model.arrays import Array

_TILE = NARROW * CELL  # the floats in a square of 8 x 8 complex numbers


class FourierFilter:
    """The circular convolution of images of one `shape` with the kernel `padded`.

    The kernel's origin is its first pixel. Its sides are at least as long as the image's, and have
    no prime factor above 5.
    """

    def __init__(self, padded: Array, shape: tuple[int, int]) -> None:
        height, width = padded.shape
        self._shape, self._dtype = shape, padded.dtype
        self._down, self._across = (roots_of_unity(n, padded.dtype) for n in padded.shape)
        self._slabs, self._strips = height // 2 // NARROW + 1, -(-shape[1] // CELL)
        transfer = np.zeros((self._slabs * NARROW, width), complex)
        transfer[: height // 2 + 1] = np.fft.rfft2(padded.T.astype(float)).T / (2 * padded.size)
        cells = np.stack([transfer.real, transfer.imag]).reshape(2, self._slabs, NARROW, width)
        self._transfer = aligned(cells.transpose(1, 3, 0, 2), padded.dtype)
        # A slab is 8 vertical frequencies, and holds one cell for each column.
        self._spectrum = zeros((self._slabs, self._strips * 2 * _TILE), padded.dtype)

    def apply(self, image: Array, adjoint: bool = False) -> Array:
        """Convolve an image or a stack of them; with `adjoint`, correlate."""
        image = np.ascontiguousarray(image, self._dtype)
        if image.shape[-2:] != self._shape:
            raise ValueError(f"the filter is for images of shape {self._shape}, not {image.shape}")
        out = np.empty_like(image)
        if image.ndim > 2:
            for i, layer in enumerate(image):
                out[i] = self.apply(layer, adjoint)
            return out
        spectrum, size = self._spectrum, image.size
        across = self._across, self._transfer, -1.0 if adjoint else 1.0, self._shape[1]
        in_strips(_columns_forward, self._strips, size, image, self._down, spectrum)
        in_strips(_rows, self._slabs, size, *across, spectrum)
        in_strips(_columns_back, self._strips, size, spectrum, self._down, out)
        return out


@kernel
def _columns_forward(first: int, last: int, image: Array, roots: Array, spectrum: Array) -> None:
    """Transform the image's strips of columns from `first` to `last` into `spectrum`."""
    (rows, columns), length = image.shape, len(roots)
    work, tiles = aligned_zeros(2 * length * CELL, roots), aligned_zeros(2 * _TILE, roots)
    for strip in range(first, last):
        count = columns - strip * CELL
        for row in range(rows):
            at = row * columns + strip * CELL
            put(
                work, row * CELL, (load(image, at, count), load(image, at + NARROW, count - NARROW))
            )
        work[rows * CELL : length * CELL] = 0
        start = transform(work, 0, roots)
        for slab in range(len(spectrum)):
            for i in range(min(NARROW, length // 2 + 1 - slab * NARROW)):
                k = slab * NARROW + i  # the symmetry of real columns' spectra separates the two
                (a, b), (c, d) = get(work, start + k * CELL), get(work, start + _mirror(k, length))
                put(tiles, i * CELL, (a + c, b - d))
                put(tiles, _TILE + i * CELL, (b + d, c - a))
            at = slab * spectrum.shape[1] + strip * 2 * _TILE
            for part in (0, NARROW, _TILE, _TILE + NARROW):
                transpose(tiles, part, spectrum, at + part, CELL)


@kernel
def _rows(
    first: int, last: int, roots: Array, transfer: Array, sign: float, columns: int, spectrum: Array
) -> None:
    """Transform slabs of `spectrum` across, multiply them by `transfer`, and transform back."""
    size = len(roots) * CELL
    work = aligned_zeros(2 * size, roots)
    for slab in range(first, last):
        base = slab * spectrum.shape[1]
        for at in range(0, columns * CELL, CELL):
            put(work, at, get(spectrum, base + at))
        work[columns * CELL : size] = 0
        start = transform(work, 0, roots)
        for at in range(0, size, CELL):
            real, imaginary = get(transfer, slab * size + at)
            real, imaginary = times(get(work, start + at), (real, sign * imaginary))
            put(work, start + at, (imaginary, real))
        start = transform(work, start, roots)
        for at in range(0, columns * CELL, CELL):
            imaginary, real = get(work, start + at)
            put(spectrum, base + at, (real, imaginary))


@kernel
def _columns_back(first: int, last: int, spectrum: Array, roots: Array, image: Array) -> None:
    """Transform the strips of columns from `first` to `last` back into `image`."""
    (rows, columns), length = image.shape, len(roots)
    work, tiles = aligned_zeros(2 * length * CELL, roots), aligned_zeros(2 * _TILE, roots)
    for strip in range(first, last):
        for slab in range(len(spectrum)):
            at = slab * spectrum.shape[1] + strip * 2 * _TILE
            for part in (0, NARROW, _TILE, _TILE + NARROW):
                transpose(spectrum, at + part, tiles, part, CELL)
            for i in range(min(NARROW, length // 2 + 1 - slab * NARROW)):
                k = slab * NARROW + i
                (a, b), (c, d) = get(tiles, i * CELL), get(tiles, _TILE + i * CELL)
                put(work, _mirror(k, length), (c - b, a + d))
                put(work, k * CELL, (b + c, a - d))
        start, count = transform(work, 0, roots), columns - strip * CELL
        for row in range(rows):
            right, left = get(work, start + row * CELL)
            store(image, row * columns + strip * CELL, count, left)
            store(image, row * columns + strip * CELL + NARROW, count - NARROW, right)


@kernel
def _mirror(k: int, length: int) -> int:
    """The offset in a sequence of the cell with the frequency -k."""
    return (length - k) * CELL if k else 0
