"""Everything that is frozen, found afresh for one lens: the layout and the starlet weights."""

from dataclasses import replace

import numpy as np

from slit_hpc.inference.foreground import foreground
from slit_hpc.inference.forward import ForwardModel
from slit_hpc.inference.layout import plan
from slit_hpc.inversion.adaptation import Adapted, adapt, back_projected
from slit_hpc.inversion.imaging import Imaging
from slit_hpc.inversion.reweighted import LENS_LIGHT, SOURCE
from slit_hpc.inversion.zoom import zoom
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

_LOOPS = 3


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
    arcs, guess = imaging.image - sum(light), {LENS_LIGHT: light.galaxy}
    rays = 2 if quick else 4
    model = keep or ForwardModel(job, imaging, plan(job, imaging, theta, r_pix, arcs, rays))
    problem = model.problem(theta)
    if SOURCE in model.scales:
        guess[SOURCE] = back_projected(problem, np.asarray(arcs), r_pix)
    if quick:
        return model, adapt(problem, model.scales, guess, 3, 0.1)
    adapted = adapt(problem, model.scales, guess, 3)
    guess = adapted.planes
    if SOURCE in guess and keep is None and job.source.interpolation == "bilinear":
        mesh = zoom(adapted)
        model = ForwardModel(job, imaging, replace(model.layout, mesh=mesh))
        problem, guess[SOURCE] = model.problem(theta), mesh.from_grid(guess[SOURCE])
    return model, adapt(problem, model.scales, guess, _LOOPS, job.source.tolerance)
