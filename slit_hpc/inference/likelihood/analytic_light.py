"""The analytic components' images: the columns whose amplitudes are solved with the source."""

from collections.abc import Sequence

import numpy as np

from slit_hpc.inference.likelihood.galaxy_base import galaxy_base
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.model.parameters import ModelValues, Setting
from slit_hpc.operators.rays import Rays
from slit_hpc.profiles.lens import image_positions
from slit_hpc.profiles.point_spread import PointSpread
from slit_hpc.profiles.registry import lookup

# Rays along a pixel's side, within so many pixels of a lens galaxy's centre.
_CUSP_RAYS = ((8.0, 3), (3.0, 6), (1.5, 12))


class Components:
    """Draws lens light, analytic sources and point sources, near the model `reference`."""

    def __init__(self, exposure: Exposure, reference: ModelValues, base: bool = True) -> None:
        """`base` puts a smooth galaxy under pixelated lens light."""
        self._exposure = exposure
        pixelated = [s.label for s in reference.lens_light if s.profile == "STARLETS" and base]
        self._base = {label: galaxy_base(exposure) for label in pixelated}
        self._lens_light: tuple[Sequence[Setting], dict[str, Array]] = ((), {})
        if reference.lens_light:
            self._lens_rays = _cusp_rays(exposure, reference.lens_light)
        if reference.point_source:
            self._spread = PointSpread(exposure.observation.psf, exposure.shape)

    def draw(self, values: ModelValues, rays: Rays, beta: tuple[Array, Array]) -> dict[str, Array]:
        """For each component's label, a stack of images, one for each amplitude."""
        if values.lens_light != self._lens_light[0]:  # else fixed shapes would be drawn each time
            at = self._lens_rays
            drawn = self._extended("lens_light", values.lens_light, at, (at.x, at.y))
            self._lens_light = values.lens_light, drawn
        return {
            **self._lens_light[1],
            **self._base,
            **self._extended("source_light", values.source_light, rays, beta),
            **{point.label: self._points(point, values) for point in values.point_source},
        }

    def _extended(
        self, group: str, settings: Sequence[Setting], rays: Rays, at: tuple[Array, Array]
    ) -> dict[str, Array]:
        stacks = {}
        for label, profile, values in settings:
            function = lookup(group, profile).function
            if function is not None:
                images = rays.average(function(*at, **values))
                flat = profile == "UNIFORM" and group == "lens_light"  # sky has no edge to blur
                stacks[label] = images if flat else self._exposure.psf.forward(images)
        return stacks

    def _points(self, point: Setting, values: ModelValues) -> Array:
        grid = self._exposure.grid
        if point.profile == "LENSED_POSITION":
            x, y = np.array([[point.values["ra_image"]], [point.values["dec_image"]]])
        else:
            source = point.values["ra_source"], point.values["dec_source"]
            extent = 0.6 * grid.pixel_scale * max(grid.shape)
            x, y, _ = image_positions(values.mass, *source, extent, centre=grid.centre)
        return self._spread.images(*grid.to_pixel(x, y))


def _cusp_rays(exposure: Exposure, lens_light: Sequence[Setting]) -> Rays:
    x, y = exposure.grid.coordinates()
    sides = np.ones(exposure.shape, int)
    for _, _, values in lens_light:
        if "center_x" in values:
            distance = np.hypot(x - values["center_x"], y - values["center_y"])
            for reach, side in _CUSP_RAYS:
                sides[(distance < reach * exposure.grid.pixel_scale) & (sides < side)] = side
    return Rays.regular(exposure.grid, sides)
