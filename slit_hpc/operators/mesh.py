"""The source's mesh: a regular grid whose rows and columns crowd together through sharp peaks."""

from dataclasses import dataclass

import numpy as np
from numba import uint64

from slit_hpc.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid


@dataclass(frozen=True, eq=False)
class Mesh:
    """The mesh index of each row and each column of the regular grid; linear between them."""

    rows: Array
    columns: Array

    @classmethod
    def regular(cls, shape: tuple[int, int]) -> "Mesh":
        """The grid itself."""
        return cls(np.arange(shape[0], dtype=float), np.arange(shape[1], dtype=float))

    @classmethod
    def zoomed(cls, down: Array, across: Array) -> "Mesh":
        """A mesh with about this many lines to each of the grid's rows and columns."""
        return cls(_indices(down), _indices(across))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of nodes along each axis."""
        return round(self.rows[-1]) + 1, round(self.columns[-1]) + 1

    def locate(self, grid: PixelGrid, x: Array, y: Array) -> tuple[Array, Array]:
        """(column, row) on the mesh for points on the sky, when its grid is `grid`."""
        to_grid = np.column_stack([np.linalg.inv(grid.matrix), grid.to_pixel(0.0, 0.0)])
        return _locate(x, y, to_grid[0], self.columns), _locate(x, y, to_grid[1], self.rows)

    def from_grid(self, image: Array) -> Array:
        """An image on the grid, interpolated onto the mesh."""
        for indices in (self.rows, self.columns):
            image = _interpolate(image, _positions(indices, np.arange(indices[-1] + 0.5))).T
        return np.ascontiguousarray(image)

    def to_grid(self, image: Array) -> Array:
        """An image on the mesh, averaged over each pixel of the grid, which conserves its flux."""
        if self.shape == (self.rows.size, self.columns.size):
            return image
        for indices in (self.rows, self.columns):
            edges = _positions(indices, np.arange(0.5, indices[-1]))
            edges = np.concatenate([[-0.5], edges, [indices.size - 0.5]])
            flux = np.cumsum(np.pad(image * np.diff(edges)[:, None], ((1, 0), (0, 0))), axis=0)
            at = np.interp(np.arange(indices.size + 1) - 0.5, edges, np.arange(edges.size))
            image = np.diff(_interpolate(flux, at), axis=0).T
        return np.ascontiguousarray(image)


def _indices(zoom: Array) -> Array:
    """The running sum of `zoom`, whose excess is scaled to make a whole number of lines."""
    excess = np.concatenate([[0], np.cumsum((zoom[1:] + zoom[:-1]) / 2 - 1, dtype=float)])
    return np.arange(zoom.size) + excess * round(excess[-1]) / max(excess[-1], 0.5)


def _positions(indices: Array, lines: Array) -> Array:
    return np.interp(lines, indices, np.arange(indices.size))


def _interpolate(image: Array, rows: Array) -> Array:
    below = np.minimum(rows.astype(int), len(image) - 2)
    share = (rows - below).astype(image.dtype)[:, None]
    return image[below] * (1 - share) + image[below + 1] * share


@kernel
def _locate(x: Array, y: Array, affine: Array, indices: Array) -> Array:
    a, b, c, last = affine[0], affine[1], affine[2], indices.size - 2.0
    out = np.empty(x.size)
    for k in range(uint64(x.size)):
        u = a * x[k] + b * y[k] + c
        cell = np.floor(min(u, last)) if u > 0 else 0.0
        i = uint64(np.int32(cell))
        out[k] = indices[i] + (u - cell) * (indices[i + uint64(1)] - indices[i])
    return out
