"""The source's mesh: a regular grid whose rows and columns crowd together through sharp peaks.

A lens can resolve a nucleus far smaller than a source pixel. On a regular grid, the fit would bend
the mass model to put that peak on a node.
"""

from dataclasses import dataclass

import numpy as np
from numba import uint64
from numpy.typing import DTypeLike

from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

_POINTS_PER_BLOCK = 1024  # few enough to stay in the first-level cache


@dataclass(frozen=True, eq=False)
class Mesh:
    """The map between a regular grid and the mesh on which the source is solved.

    Attributes:
        rows: The fractional mesh row at each row of the grid. The map is linear between them.
        columns: The fractional mesh column at each column of the grid.
    """

    rows: Array
    columns: Array

    @classmethod
    def regular(cls, shape: tuple[int, int]) -> "Mesh":
        """The mesh whose nodes are the pixels of a grid of that shape."""
        return cls(np.arange(shape[0], dtype=float), np.arange(shape[1], dtype=float))

    @classmethod
    def zoomed(cls, down: Array, across: Array) -> "Mesh":
        """A mesh with about `down[i]` rows at the grid's row i, and `across[j]` at its column j."""
        return cls(_indices(down), _indices(across))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of nodes along each axis."""
        return round(self.rows[-1]) + 1, round(self.columns[-1]) + 1

    def locate(
        self, grid: PixelGrid, x: Array, y: Array, dtype: DTypeLike = np.float64
    ) -> tuple[Array, Array]:
        """The fractional (column, row) on the mesh of points at x and y arcseconds.

        `grid` places the mesh's regular grid in the source plane.
        """
        (a, b), (c, d) = grid.matrix.tolist()
        scale, (x0, y0), (rows, columns) = 1 / (a * d - b * c), grid.centre, grid.shape
        across = d * scale, -b * scale, (columns - 1) / 2 - (d * x0 - b * y0) * scale
        down = -c * scale, a * scale, (rows - 1) / 2 - (a * y0 - c * x0) * scale
        return (
            _locate(x, y, *across, self.columns.astype(dtype)),
            _locate(x, y, *down, self.rows.astype(dtype)),
        )

    def nodes(self, grid: PixelGrid) -> tuple[Array, Array]:
        """The x and y of every node in arcseconds, when the mesh's regular grid is `grid`."""
        down, across = (_positions(v, np.arange(v[-1] + 0.5)) for v in (self.rows, self.columns))
        return grid.to_sky(*np.meshgrid(across, down))

    def from_grid(self, image: Array) -> Array:
        """Interpolate an image from the regular grid onto the mesh."""
        for indices in (self.rows, self.columns):
            image = _interpolate(image, _positions(indices, np.arange(indices[-1] + 0.5))).T
        return np.ascontiguousarray(image)

    def to_grid(self, image: Array) -> Array:
        """Average an image on the mesh over each pixel of the grid, which conserves its flux."""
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
def _locate(x: Array, y: Array, a: float, b: float, c: float, indices: Array) -> Array:
    """Interpolate the array `indices` linearly at each position a x + b y + c.

    The look-up has a loop of its own, as it would keep the arithmetic from being vectorised.
    """
    out, cells = np.empty(x.size, indices.dtype), np.empty(_POINTS_PER_BLOCK, np.uint32)
    slopes, last = indices[1:] - indices[:-1], indices.size - 2.0
    for start in range(0, x.size, _POINTS_PER_BLOCK):
        first, count = uint64(start), uint64(min(_POINTS_PER_BLOCK, x.size - start))
        for k in range(count):
            u = a * x[first + k] + b * y[first + k] + c
            cell = np.floor(min(u, last)) if u > 0 else 0.0
            cells[k], out[first + k] = np.int32(cell), u - cell
        for k in range(count):
            out[first + k] = indices[cells[k]] + out[first + k] * slopes[cells[k]]
    return out
