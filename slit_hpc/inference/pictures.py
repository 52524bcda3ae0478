"""From a solution to the pictures of a reconstruction."""

import numpy as np

from slit_hpc.inference.forward import Scene
from slit_hpc.inversion.problem import Solution
from slit_hpc.model.arrays import Array
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.operators.rays import Rays
from slit_hpc.profiles.registry import lookup


def assemble(scene: Scene, solution: Solution) -> Reconstruction:
    """Solve for the amplitudes, and add up each kind of light."""
    problem, imaging = scene.problem, scene.problem.imaging
    parts: dict[str, Array] = {}
    if solution.source.size:
        parts["source_light"] = problem.predict(solution.source)
    if solution.lens_light is not None:
        parts["lens_light"] = solution.lens_light
    nothing = np.zeros(imaging.shape)
    fitted = problem.amplitudes(sum(parts.values(), nothing))
    amplitudes = {str(label): fitted[scene.labels == label] for label in scene.labels}
    for label, values in amplitudes.items():
        assert problem.columns is not None
        group = label.rstrip("0123456789")
        image = np.tensordot(values, problem.columns[scene.labels == label], 1)
        parts[group] = parts.get(group, 0) + image

    model = sum(parts.values(), nothing)
    white = imaging.whitening.forward(imaging.image - model)
    whole = {group: imaging.embed(image) for group, image in parts.items()}
    return Reconstruction(
        source=_source(scene, solution, amplitudes),
        source_grid=scene.grid,
        model=imaging.embed(model),
        residual=imaging.embed((imaging.image - model) / imaging.noise * imaging.mask),
        chi2_nu=float(np.square(white).sum(dtype=float) / imaging.mask.sum()),
        lensed_source=whole.get("source_light", imaging.embed(nothing)),
        lens_light=whole.get("lens_light"),
        point_sources=whole.get("point_source"),
        amplitudes=amplitudes,
    )


def _source(scene: Scene, solution: Solution, amplitudes: dict[str, Array]) -> Array:
    """The pixelated source plus the analytic ones, whose sum shapelets can take below zero."""
    source = np.zeros(scene.grid.shape)
    if solution.source.size:
        source += scene.mesh.to_grid(solution.source)
    if scene.values.source_light:
        rays = Rays.regular(scene.grid, 2)
        for label, profile, values in scene.values.source_light:
            basis = lookup("source_light", profile).function(rays.x, rays.y, **values)
            source += rays.average(amplitudes[label] @ basis)
    return np.maximum(source, 0)
