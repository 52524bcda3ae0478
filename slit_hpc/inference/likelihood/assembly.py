"""From a solution to the pictures of a reconstruction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.inference.likelihood.forward import Scene
from slit_hpc.inversion.system import Solution
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.parameters import Setting
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.operators.mesh import Mesh
from slit_hpc.operators.rays import Rays
from slit_hpc.profiles.registry import lookup

_POINTS_AT_ONCE = 2**16


def assemble(scene: Scene, solution: Solution) -> Reconstruction:
    """Solve for the amplitudes, and add up each kind of light."""
    problem, exposure = scene.problem, scene.problem.exposure
    parts: dict[str, Array] = {}
    if solution.source.size:
        parts["source_light"] = problem.predict(solution.source)
    if solution.lens_light is not None:
        parts["lens_light"] = solution.lens_light
    nothing = np.zeros(exposure.shape)
    fitted = problem.amplitudes(sum(parts.values(), nothing))
    amplitudes = {str(label): fitted[scene.labels == label] for label in scene.labels}
    for label, values in amplitudes.items():
        assert problem.columns is not None
        group = label.rstrip("0123456789")
        image = np.tensordot(values, problem.columns[scene.labels == label], 1)
        parts[group] = parts.get(group, 0) + image

    model = sum(parts.values(), nothing)
    white = exposure.whitening.forward(exposure.image - model)
    whole = {group: exposure.embed(image) for group, image in parts.items()}
    source = _Source(scene.grid, scene.mesh, solution.source, scene.values.source_light, amplitudes)
    return Reconstruction(
        source=source.on_grid(),
        source_grid=scene.grid,
        model=exposure.embed(model),
        residual=exposure.embed((exposure.image - model) / exposure.noise * exposure.mask),
        chi2_nu=float(np.square(white).sum(dtype=float) / exposure.mask.sum()),
        lensed_source=whole.get("source_light", exposure.embed(nothing)),
        lens_light=whole.get("lens_light"),
        point_sources=whole.get("point_source"),
        amplitudes=amplitudes,
        detail=source,
    )


@dataclass(frozen=True, eq=False)
class _Source:
    """The pixelated source plus the analytic ones, whose sum shapelets can take below zero."""

    grid: PixelGrid
    mesh: Mesh
    nodes: Array  # empty without a pixelated source
    lights: Sequence[Setting]
    amplitudes: dict[str, Array]

    def on_grid(self) -> Array:
        source = np.zeros(self.grid.shape)
        if self.nodes.size:
            source += self.mesh.to_grid(self.nodes)
        if self.lights:
            rays = Rays.regular(self.grid, 2)
            source += rays.average(self._analytic(rays.x, rays.y))
        return np.maximum(source, 0)

    def __call__(self, x: Array, y: Array) -> Array:
        shape = np.shape(x)
        x, y = (np.array(c, float).ravel() for c in (x, y))
        source = self._analytic(x, y)
        if self.nodes.size:
            where = self.mesh.locate(self.grid, x, y)[::-1]
            source += scipy.ndimage.map_coordinates(
                self.nodes, where, order=1, mode="grid-constant"
            )
        return np.maximum(source, 0).reshape(shape)

    def _analytic(self, x: Array, y: Array) -> Array:
        source = np.zeros(x.size)
        for label, profile, values in self.lights:
            draw = lookup("source_light", profile).function
            for start in range(0, x.size, _POINTS_AT_ONCE):
                part = slice(start, start + _POINTS_AT_ONCE)
                source[part] += self.amplitudes[label] @ draw(x[part], y[part], **values)
        return source
