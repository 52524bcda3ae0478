"""Everything that is frozen, found afresh for one lens: the layout and the starlet weights."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from slit_hpc.inference.coarse_start import MANY_PIXELS, coarse_source
from slit_hpc.inference.foreground import foreground
from slit_hpc.inference.forward import ForwardModel
from slit_hpc.inference.layout import landing_points, plan
from slit_hpc.inversion import adaptation
from slit_hpc.inversion.adaptation import Adapted, back_projected
from slit_hpc.inversion.aliasing import rays_needed
from slit_hpc.inversion.imaging import Imaging
from slit_hpc.inversion.reweighted import LENS_LIGHT, SOURCE
from slit_hpc.inversion.weights import SEARCH_RULE
from slit_hpc.inversion.zoom import zoom
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job


def freeze(
    job: Job,
    imaging: Imaging,
    theta: Array,
    r_pix: float,
    *,
    keep: ForwardModel | None = None,
    quick: bool = False,
) -> tuple[ForwardModel, Adapted]:
    """The model and solver that suit `theta`.

    `keep` is a model whose layout stays. A `quick` result is good enough to search with.
    """
    light = foreground(job, imaging, theta)
    arcs, guess = imaging.image - sum(light), {LENS_LIGHT: np.zeros(imaging.shape)}
    large = imaging.mask.sum() > MANY_PIXELS
    rays = 1 if large else 2 if quick else 4
    model = keep or ForwardModel(job, imaging, plan(job, imaging, theta, r_pix, arcs, rays))
    problem = model.problem(theta)
    coarse = None
    if SOURCE in model.scales:
        coarse = coarse_source(model, np.asarray(arcs), r_pix) if large and not keep else None
        guess[SOURCE] = (
            back_projected(problem, np.asarray(arcs), r_pix) if coarse is None else coarse
        )
    adapt = partial(adaptation.adapt, scales=model.scales, galaxy=light.lens_light)
    if quick:
        return model, adapt(problem, guess, 3, 0.1, source_rule=SEARCH_RULE)
    adapted = adapt(problem, guess, 3 if coarse is None else 1)
    if SOURCE in model.scales and keep is None:
        model, adapted = _refined(model, adapted, adapt)
        problem = model.problem(theta)
    else:
        adapted = adapt(problem, adapted.planes, 1)
    return model, adapt(problem, adapted.planes, 1 if large else 2, picture_tolerance(job))


def picture_tolerance(job: Job) -> float:
    """In nats, for a solve whose cost is not compared with another's."""
    pixels, tolerance = int(job.observation.mask.sum()), job.source.tolerance
    return tolerance * pixels / 20_000 if pixels > MANY_PIXELS else min(tolerance, 0.01)


def _refined(
    model: ForwardModel, adapted: Adapted, adapt: Callable[..., Adapted]
) -> tuple[ForwardModel, Adapted]:
    """One more loop, with the mesh and then the rays suited to the source found so far."""
    job, imaging, layout, guess = model.job, model.imaging, model.layout, adapted.planes
    if job.source.interpolation == "bilinear":
        layout = replace(layout, mesh=zoom(adapted))
        model, guess[SOURCE] = (
            ForwardModel(job, imaging, layout),
            layout.mesh.from_grid(guess[SOURCE]),
        )
    scene = model.scene(layout.theta)
    adapted = adapt(scene.problem, guess, 1)
    if job.source.rays is None:
        nodes = landing_points(layout, imaging, scene.values.mass)
        layout = replace(layout, rays=rays_needed(scene.problem, adapted, nodes))
    return ForwardModel(job, imaging, layout), adapted
