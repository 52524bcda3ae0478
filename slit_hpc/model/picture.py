"""Surface brightness that is given on a grid of pixels."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

Brightness = Callable[[Array, Array], Array]  # from x and y in arcseconds to the brightness


@dataclass(frozen=True, eq=False)
class Picture:
    """Surface brightness on a grid, which can be called with any x and y in arcseconds.

    It is bilinear between the centres of its pixels, and falls to zero one pixel beyond them.

    Attributes:
        values: The brightness at each pixel, with the shape (rows, columns).
        grid: Where the pixels lie.
    """

    values: Array
    grid: PixelGrid

    def __repr__(self) -> str:
        return f"<Picture: {self.grid.summary()}>"

    def __call__(self, x: Array, y: Array) -> Array:
        column, row = self.grid.to_pixel(x, y)
        return scipy.ndimage.map_coordinates(
            self.values, [row, column], float, order=1, mode="grid-constant"
        )

    def flux(self, pixel_scale: float) -> float:
        """The total flux, if the values are in flux per square of `pixel_scale` arcseconds."""
        return float(self.values.sum()) * (self.grid.pixel_scale / pixel_scale) ** 2

    def centroid(self) -> tuple[float, float]:
        """The flux-weighted mean of x and y, in arcseconds."""
        x, y = (np.average(c, weights=self.values) for c in self.grid.coordinates())
        return float(x), float(y)

    def half_light_radius(self, about: tuple[float, float] | None = None) -> float:
        """The radius of the circle that holds half of the flux, in arcseconds.

        The circle is centred on `about`, or else on the centroid. The radius is at least half a
        pixel.
        """
        (x, y), (x0, y0) = self.grid.coordinates(), about or self.centroid()
        radius = np.hypot(x - x0, y - y0).ravel()
        order = np.argsort(radius)
        enclosed = np.cumsum(self.values.ravel()[order])
        half = float(radius[order[np.argmax(enclosed >= enclosed[-1] / 2)]])
        return max(half, self.grid.pixel_scale / 2)

    def placed(self, centre: tuple[float, float], radius: float, angle: float) -> "Picture":
        """A copy with the centroid `centre` and the half-light `radius`, both in arcseconds.

        It is also turned anticlockwise by `angle` radians.
        """
        cos, sin = math.cos(angle), math.sin(angle)
        turn = radius / self.half_light_radius() * np.array([[cos, -sin], [sin, cos]])
        x, y = centre + turn @ np.subtract(self.grid.centre, self.centroid())
        return Picture(self.values, PixelGrid(self.grid.shape, turn @ self.grid.matrix, (x, y)))

    def within(self, centre: tuple[float, float], radius: float) -> "Picture":
        """A copy that is dark beyond `radius` arcseconds from `centre`."""
        x, y = self.grid.coordinates()
        inside = (radius - np.hypot(x - centre[0], y - centre[1])) / self.grid.pixel_scale
        return Picture(self.values * np.clip(inside + 0.5, 0, 1), self.grid)

    def scaled(self, factor: float) -> "Picture":
        """A copy whose brightness is multiplied by `factor`."""
        return Picture(factor * self.values, self.grid)
