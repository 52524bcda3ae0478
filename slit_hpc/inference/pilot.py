"""The pilot fit: the best lens, its errors, and the state that is frozen for sampling."""

import logging
from dataclasses import replace

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.inference import laplace
from slit_hpc.inference.forward import ForwardModel
from slit_hpc.inference.freezing import freeze
from slit_hpc.inference.layout import plan_fixed
from slit_hpc.inference.likelihood import ReweightedLikelihood
from slit_hpc.inference.newton import minimise
from slit_hpc.inference.parameters import ParameterSpace
from slit_hpc.inference.pictures import assemble
from slit_hpc.inference.pilot_state import PilotState
from slit_hpc.inference.search import search
from slit_hpc.inference.surface import Point, Surface
from slit_hpc.inversion.imaging import Imaging
from slit_hpc.inversion.reweighted import LENS_LIGHT
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

log = logging.getLogger(__name__)

_MAX_ROUNDS = 10
_NEAR = 30.0  # nats of gain within which the grid still suits the lens
_SETTLED = 0.3  # nats that a refit may still gain once the weights are renewed


def fit(job: Job, imaging: Imaging, r_pix: float) -> PilotState:
    """Search from the job's values, then renew the weights and refit until the lens stays put."""
    if not job.free():
        raise InputError(
            f"{job.origin.path or 'the job'}: no parameter is free; free one with "
            "{ value = ..., min = ..., max = ... }, or use `reconstruct`"
        )
    smooth = _differentiable(job)
    theta, covariance, keep = search(smooth), None, None
    for done in range(_MAX_ROUNDS):
        model, adapted = freeze(smooth, imaging, theta, r_pix, keep=keep)
        surface = Surface(model, adapted.solver, min(job.source.tolerance, 0.01))
        start = surface.at(theta, adapted.x)
        expansion = surface.expand(start, covariance)
        best = minimise(surface, start, expansion, enough=0.02)
        theta, covariance = best.theta, np.linalg.inv(expansion.hessian)
        log.debug("pilot: cost %.2f -> %.2f", start.cost, best.cost)
        if start.cost - best.cost < _SETTLED:
            break
        if done >= 2 or start.cost - best.cost < _NEAR:
            keep = model  # a new grid's pixels fall elsewhere, which would jolt the fit each time
    else:
        if start.cost - best.cost > theta.size:
            log.warning("the best fit had not settled after %d reweightings", _MAX_ROUNDS)
    expansion = surface.expand(best, covariance)
    covariance = laplace.covariance(surface, best, expansion)
    if job.source.solver == "threshold":
        return _for_threshold(job, imaging, r_pix, theta, covariance)
    arrays = ReweightedLikelihood.arrays(adapted.solver, theta, best.x, expansion.response)
    return PilotState(theta, covariance, model.layout, arrays)


def without_fit(job: Job, imaging: Imaging, r_pix: float, *, errors: bool = False) -> PilotState:
    """The state for the job's own values. Without `errors`, the priors' widths stand for them."""
    space = ParameterSpace(job)
    theta, covariance = space.start, np.diag(space.prior_sd**2)
    if job.source.solver == "threshold":
        return _for_threshold(job, imaging, r_pix, theta, covariance)
    model, adapted = freeze(job, imaging, theta, r_pix)
    response = np.zeros((theta.size, adapted.x.size), adapted.x.dtype)
    if errors and theta.size:
        surface = Surface(model, adapted.solver, job.source.tolerance)
        expansion = surface.expand(Point(theta, adapted.x, adapted.cost))
        response, covariance = expansion.response, np.linalg.inv(expansion.hessian)
    arrays = ReweightedLikelihood.arrays(adapted.solver, theta, adapted.x, response)
    return PilotState(theta, covariance, model.layout, arrays)


def _differentiable(job: Job) -> Job:
    """Thresholding and nearest-pixel lookup have no gradient, so their pilots use the defaults."""
    solver = "analytic" if job.source.solver == "analytic" else "reweighted"
    rays = None if job.source.solver == "threshold" else job.source.rays
    source = replace(job.source, solver=solver, interpolation="bilinear", rays=rays)
    return replace(job, source=source)


def _for_threshold(
    job: Job, imaging: Imaging, r_pix: float, theta: Array, covariance: Array
) -> PilotState:
    from slit_hpc.inversion.threshold import DEFAULT_RAYS, ThresholdSolver

    model = ForwardModel(job, imaging, plan_fixed(job, imaging, theta, r_pix, DEFAULT_RAYS))
    scales = model.scales.get(LENS_LIGHT)
    guess = _lens_light(_differentiable(job), imaging, theta) if scales else None
    arrays = ThresholdSolver.prepare(model.problem(theta), job.source, scales, guess)
    return PilotState(theta, covariance, model.layout, arrays)


def _lens_light(job: Job, imaging: Imaging, theta: Array) -> Array:
    model, adapted = freeze(job, imaging, theta, 1, quick=True)
    scene = model.scene(theta)
    light = assemble(scene, adapted.solver.solve(scene.problem, adapted.x, 1.0)).lens_light
    assert light is not None
    return light[imaging.window]
