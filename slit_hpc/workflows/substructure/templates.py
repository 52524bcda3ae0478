"""Subhaloes of several sizes at every place of a map, all matched against one pull at once."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, sparse

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.profiles.haloes import subhalo
from slit_hpc.workflows.substructure.response import Field

STRENGTHS = 0.0005 * 4.0 ** np.arange(5)  # b over the host's θ_E: each is twice the last in size

_MOST_PLACES = 100**2
_RAYS = (np.arange(4) - 1.5) / 4  # across a subpixel, over which a deflection is averaged


def map_grid(image: PixelGrid) -> PixelGrid:
    """The places to try: an image's pixels, or larger ones if there are too many."""
    (rows, columns), factor = image.shape, math.sqrt(math.prod(image.shape) / _MOST_PLACES)
    if factor <= 1:
        return image
    shape = max(int(rows / factor), 1), max(int(columns / factor), 1)
    return PixelGrid(shape, image.matrix * factor, image.centre)


class Templates:
    """Of subhaloes in a host with that Einstein radius, for fields on those `grids`."""

    def __init__(self, grids: Sequence[PixelGrid], places: PixelGrid, theta_host: float) -> None:
        self._parts = [_Correlation(grid, places, theta_host) for grid in grids]

    def scores(self, pull: Field) -> Array:
        """∫ g · α / b, with a row for each of `STRENGTHS` and a column for each place."""
        return np.sum([part(own) for part, own in zip(self._parts, pull, strict=True)], axis=0)


class _Correlation:
    """On one grid. It is padded to hold the places, and so that no template wraps around."""

    def __init__(self, grid: PixelGrid, places: PixelGrid, theta_host: float) -> None:
        columns, rows = (v.ravel() for v in grid.to_pixel(*places.coordinates()))
        reaches = (
            max(v.max(), n - 1 - v.min()) for v, n in zip((rows, columns), grid.shape, strict=True)
        )
        sizes = (max(2 * math.ceil(r) + 3, n) for r, n in zip(reaches, grid.shape, strict=True))
        self._shape = tuple(fft.next_fast_len(size, real=True) for size in sizes)
        down, across = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in self._shape), indexing="ij")
        kernels = np.zeros((STRENGTHS.size, 2, *self._shape), np.float32)
        for i, j in np.ndindex(_RAYS.size, _RAYS.size):
            x, y = np.tensordot(grid.matrix, (across + _RAYS[i], down + _RAYS[j]), 1)
            for kernel, b in zip(kernels, STRENGTHS * theta_host, strict=True):
                kernel += np.divide(subhalo(x, y, b, theta_host), b * _RAYS.size**2)
        self._spectra = fft.rfft2(kernels).conj()
        self._sampling = _bilinear(rows, columns, self._shape)

    def __call__(self, pull: Array) -> Array:
        x, y = fft.rfft2(pull.astype(np.float32), self._shape)
        maps = (fft.irfft2(own[0] * x + own[1] * y, self._shape) for own in self._spectra)
        return np.array([self._sampling @ own.ravel() for own in maps])


def _bilinear(rows: Array, columns: Array, shape: tuple[int, ...]) -> sparse.csr_array:
    """The matrix that interpolates a periodic image at those points."""
    corners = np.floor([rows, columns]) + np.array(list(np.ndindex(2, 2)))[..., None]
    weights = np.prod(1 - np.abs(corners - (rows, columns)), axis=1).astype(np.float32)
    flat = np.ravel_multi_index(tuple(corners.astype(int).swapaxes(0, 1)), shape, mode="wrap")
    entries = weights.ravel(), (np.tile(np.arange(rows.size), 4), flat.ravel())
    return sparse.csr_array(entries, shape=(rows.size, math.prod(shape)))
