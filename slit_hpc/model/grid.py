"""A regular grid of pixels on the sky, in the image plane or the source plane."""

from dataclasses import dataclass

import numpy as np

from slit_hpc.model.arrays import Array

Point = tuple[float, float]  # x and y, in arcseconds


@dataclass(frozen=True, eq=False)
class PixelGrid:
    """A regular grid of pixels, in the image plane or the source plane.

    A pixel lies at `(x, y) = centre + matrix @ (column, row)`, where the column and the row are
    counted from the middle of the grid.

    Attributes:
        shape: The number of rows and the number of columns.
        matrix: The 2 x 2 matrix from steps in column and row to steps in x and y, in arcseconds.
        centre: The x and y of the middle of the grid, in arcseconds.
    """

    shape: tuple[int, int]
    matrix: Array
    centre: tuple[float, float] = (0.0, 0.0)

    def __repr__(self) -> str:
        return f"<PixelGrid: {self.summary()}, centred on ({self.centre[0]:g}, {self.centre[1]:g})>"

    def summary(self) -> str:
        """The grid's size in words, columns first: "100 x 80 pixels of 0.05 arcsec"."""
        return f"{self.shape[1]} x {self.shape[0]} pixels of {self.pixel_scale:.4g} arcsec"

    @classmethod
    def square(
        cls, shape: tuple[int, int], pixel_scale: float, centre: tuple[float, float] = (0.0, 0.0)
    ) -> "PixelGrid":
        """A grid of square pixels, in which x grows with the column and y with the row.

        Args:
            shape: The number of rows and the number of columns.
            pixel_scale: The side of a pixel, in arcseconds.
            centre: The x and y of the middle of the grid, in arcseconds.
        """
        return cls(shape, pixel_scale * np.eye(2), centre)

    @property
    def pixel_scale(self) -> float:
        """The side of a square that has a pixel's area, in arcseconds."""
        (a, b), (c, d) = self.matrix
        return float(np.sqrt(abs(a * d - b * c)))

    def shifted(self, shift: tuple[float, float]) -> "PixelGrid":
        """A copy of the grid that is moved by `shift`, in arcseconds along x and y."""
        centre = self.centre[0] + shift[0], self.centre[1] + shift[1]
        return PixelGrid(self.shape, self.matrix, centre)

    def to_sky(self, column: Array | float, row: Array | float) -> tuple[Array, Array]:
        """The x and y in arcseconds at a column and a row. The first pixel's centre is (0, 0)."""
        u = np.asarray(column) - (self.shape[1] - 1) / 2
        v = np.asarray(row) - (self.shape[0] - 1) / 2
        (a, b), (c, d) = self.matrix
        return self.centre[0] + a * u + b * v, self.centre[1] + c * u + d * v

    def to_pixel(self, x: Array | float, y: Array | float) -> tuple[Array, Array]:
        """The fractional column and row at x and y arcseconds. It is the inverse of `to_sky`."""
        dx, dy = np.asarray(x) - self.centre[0], np.asarray(y) - self.centre[1]
        (a, b), (c, d) = np.linalg.inv(self.matrix)
        return a * dx + b * dy + (self.shape[1] - 1) / 2, c * dx + d * dy + (self.shape[0] - 1) / 2

    def coordinates(self) -> tuple[Array, Array]:
        """The x and y of every pixel's centre in arcseconds, as two arrays of the grid's shape."""
        row, column = np.indices(self.shape)
        return self.to_sky(column, row)
