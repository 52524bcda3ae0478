"""The images of analytic components, whose linear amplitudes are solved with the source."""

from collections.abc import Sequence

from slit_hpc.inversion.exposure import Exposure
from slit_hpc.likelihood.galaxy_light import centre_of, cusp_sides
from slit_hpc.model.arrays import Array
from slit_hpc.model.parameters import ComponentValues, ModelValues
from slit_hpc.operators.rays import Rays
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.point_spread import PointPainter
from slit_hpc.profiles.points import point_positions
from slit_hpc.profiles.registry import lookup


class AnalyticLight:
    """Draws one exposure's lens light, analytic sources and point sources."""

    def __init__(self, exposure: Exposure, reference: ModelValues) -> None:
        """Prepare for models near `reference`, whose galaxies get more rays at their centres."""
        self._exposure = exposure
        self._lens_light: tuple[object, dict[str, Array]] = (None, {})
        if reference.lens_light:
            centres = [centre_of(s.values) for s in reference.lens_light if "center_x" in s.values]
            grid = exposure.grid.shifted(reference.shift)
            self._lens_rays = exposure.optics.rays(cusp_sides(grid, centres))
        if reference.point_source:
            self._painter = PointPainter.of(exposure.observation, exposure.grid)

    def draw(self, values: ModelValues, rays: Rays, beta: tuple[Array, Array]) -> dict[str, Array]:
        """By each component's label, a stack with its blurred image for each unit amplitude.

        `beta` holds the x and y, in arcseconds, at which `rays` land in the source plane.
        """
        state = values.lens_light, values.shift
        if values.lens_light and state != self._lens_light[0]:  # else the last is reused
            at = self._lens_rays
            drawn = self._extended("lens_light", values.lens_light, at, at.shifted(values.shift))
            self._lens_light = state, drawn
        return {
            **(self._lens_light[1] if values.lens_light else {}),
            **self._extended("source_light", values.source_light, rays, beta),
            **{point.label: self._points(point, values) for point in values.point_source},
        }

    def _extended(
        self, group: str, settings: Sequence[ComponentValues], rays: Rays, at: tuple[Array, Array]
    ) -> dict[str, Array]:
        stacks = {}
        for label, name, values in settings:
            profile = lookup(group, name)
            if profile.function is not None:
                images = rays.average(profile.function(*at, **values))
                optics = self._exposure.optics
                stacks[label] = optics.forward(images) if profile.blurred else optics.binned(images)
        return stacks

    def _points(self, point: ComponentValues, values: ModelValues) -> Array:
        grid = self._exposure.grid.shifted(values.shift)
        return self._painter._replace(grid=grid).at(point_positions(point, Lens(values.mass), grid))
