"""Templates for clumps of several kinds at every place of a map, which are matched by FFT."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import fft, sparse

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.settings.scan import SCAN
from slit_hpc.profiles.haloes import subhalo
from slit_hpc.workflows.substructure.response import Field

Deflection = Callable[[Array, Array], tuple[Array, Array]]  # α(x, y) of a clump at the origin

# The templates' b over the host's θ_E. Each has twice the tidal radius of the one before.
STRENGTHS = SCAN.weakest_subhalo * 4.0 ** np.arange(5)

_RAY_OFFSETS = (np.arange(4) - 1.5) / 4  # in subpixels; a deflection is their average


def map_grid(image: PixelGrid) -> PixelGrid:
    """The places at which clumps are tried: the image's pixels, or larger ones if it has many."""
    (rows, columns), factor = image.shape, math.sqrt(math.prod(image.shape) / SCAN.max_places)
    if factor <= 1:
        return image
    shape = max(int(rows / factor), 1), max(int(columns / factor), 1)
    return PixelGrid(shape, image.matrix * factor, image.centre)


def subhaloes(theta_host: float) -> list[Deflection]:
    """The deflection α / b of a subhalo of each of `STRENGTHS`, in a host with that θ_E."""
    return [partial(_over_b, b, theta_host) for b in STRENGTHS * theta_host]


def _over_b(b: float, theta_host: float, x: Array, y: Array) -> tuple[Array, Array]:
    along_x, along_y = subhalo(x, y, b, theta_host)
    return along_x / b, along_y / b


def one_pixel(places: PixelGrid) -> Deflection:
    """The deflection of a disc of unit convergence, with the area of one pixel of the map."""
    return partial(_disc, places.pixel_scale**2 / math.pi)


def _disc(radius_squared: float, x: Array, y: Array) -> tuple[Array, Array]:
    share = radius_squared / np.maximum(x**2 + y**2, radius_squared)
    return share * x, share * y


class Templates:
    """The deflections of each kind of clump at each place, on the subpixel `grids` of a field."""

    def __init__(
        self, grids: Sequence[PixelGrid], places: PixelGrid, clumps: Sequence[Deflection]
    ) -> None:
        self._parts = [_Correlation(grid, places, clumps) for grid in grids]

    def scores(self, pull: Field) -> Array:
        """The overlap ∫ g · α of the pull g with each template α, shape (kinds, places)."""
        return np.sum([part(field) for part, field in zip(self._parts, pull, strict=True)], axis=0)

    def deflection(self, amounts: Array) -> Field:
        """The summed deflection of `amounts` of each template. It is the transpose of `scores`."""
        return [part.adjoint(amounts) for part in self._parts]


class _Correlation:
    """The cross-correlation of the templates with a field on one grid.

    The grid is padded so that it holds the places, and so that no template wraps around.
    """

    def __init__(self, grid: PixelGrid, places: PixelGrid, clumps: Sequence[Deflection]) -> None:
        self._inside = np.s_[:, : grid.shape[0], : grid.shape[1]]
        columns, rows = (v.ravel() for v in grid.to_pixel(*places.coordinates()))
        reaches = (
            max(v.max(), n - 1 - v.min()) for v, n in zip((rows, columns), grid.shape, strict=True)
        )
        sizes = (max(2 * math.ceil(r) + 3, n) for r, n in zip(reaches, grid.shape, strict=True))
        self._shape = tuple(fft.next_fast_len(size, real=True) for size in sizes)
        down, across = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in self._shape), indexing="ij")
        kernels = np.zeros((len(clumps), 2, *self._shape), np.float32)
        for i, j in np.ndindex(_RAY_OFFSETS.size, _RAY_OFFSETS.size):
            x, y = np.tensordot(grid.matrix, (across + _RAY_OFFSETS[i], down + _RAY_OFFSETS[j]), 1)
            for kernel, clump in zip(kernels, clumps, strict=True):
                kernel += np.divide(clump(x, y), _RAY_OFFSETS.size**2)
        self._spectra = fft.rfft2(kernels).conj()
        self._sampling = _bilinear(rows, columns, self._shape)

    def __call__(self, pull: Array) -> Array:
        x, y = fft.rfft2(pull.astype(np.float32), self._shape)
        maps = (fft.irfft2(part[0] * x + part[1] * y, self._shape) for part in self._spectra)
        return np.array([self._sampling @ part.ravel() for part in maps])

    def adjoint(self, amounts: Array) -> Array:
        maps = fft.rfft2((amounts @ self._sampling).reshape(-1, 1, *self._shape))
        return fft.irfft2((self._spectra.conj() * maps).sum(axis=0), self._shape)[self._inside]


def _bilinear(rows: Array, columns: Array, shape: tuple[int, ...]) -> sparse.csr_array:
    """The matrix that interpolates a periodic image at those points."""
    corners = np.floor([rows, columns]) + np.array(list(np.ndindex(2, 2)))[..., None]
    weights = np.prod(1 - np.abs(corners - (rows, columns)), axis=1).astype(np.float32)
    flat = np.ravel_multi_index(tuple(corners.astype(int).swapaxes(0, 1)), shape, mode="wrap")
    entries = weights.ravel(), (np.tile(np.arange(rows.size), 4), flat.ravel())
    return sparse.csr_array(entries, shape=(rows.size, math.prod(shape)))
