"""The pilot fit: the best lens, its errors, and the state that is frozen for sampling."""

import logging
from dataclasses import replace

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.inference.fitting import laplace
from slit_hpc.inference.fitting.adaptation import freeze
from slit_hpc.inference.fitting.newton import minimise
from slit_hpc.inference.fitting.objective import Objective, Point
from slit_hpc.inference.fitting.search import search
from slit_hpc.inference.likelihood.assembly import assemble
from slit_hpc.inference.likelihood.forward import ForwardModel
from slit_hpc.inference.likelihood.frozen import ReweightedLikelihood
from slit_hpc.inference.likelihood.pilot_state import PilotState
from slit_hpc.inference.source_grid.layout import plan_fixed
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.least_squares import LENS_LIGHT
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace

log = logging.getLogger(__name__)

_MAX_ROUNDS = 10
_NEAR = 30.0  # nats of gain within which the grid still suits the lens
_SETTLED = 0.3  # nats that a refit may still gain once the weights are renewed


def fit(job: Job, exposure: Exposure, r_pix: float) -> PilotState:
    """Search from the job's values, then renew the weights and refit until the lens stays put."""
    if not job.free():
        raise InputError(
            f"{job.origin.path or 'the job'}: no parameter is free; free one with "
            "{ value = ..., min = ..., max = ... }, or use `reconstruct`"
        )
    smooth = _differentiable(job)
    theta, covariance, keep = search(smooth), None, None
    for done in range(_MAX_ROUNDS):
        model, adapted = freeze(smooth, exposure, theta, r_pix, keep=keep)
        objective = Objective(model, adapted.solver, min(job.source.tolerance, 0.01))
        start = objective.at(theta, adapted.x)
        expansion = objective.expand(start, covariance)
        best = minimise(objective, start, expansion, enough=0.02)
        theta, covariance = best.theta, np.linalg.inv(expansion.hessian)
        log.debug("pilot: cost %.2f -> %.2f", start.cost, best.cost)
        if start.cost - best.cost < _SETTLED:
            break
        if done >= 2 or start.cost - best.cost < _NEAR:
            keep = model  # a new grid's pixels fall elsewhere, which would jolt the fit each time
    else:
        if start.cost - best.cost > theta.size:
            log.warning("the best fit had not settled after %d reweightings", _MAX_ROUNDS)
    expansion = objective.expand(best, covariance)
    covariance = laplace.covariance(objective, best, expansion)
    if job.source.solver == "threshold":
        return _for_threshold(job, exposure, r_pix, theta, covariance)
    arrays = ReweightedLikelihood.arrays(adapted.solver, theta, best.x, expansion.response)
    return PilotState(theta, covariance, model.layout, arrays)


def without_fit(job: Job, exposure: Exposure, r_pix: float, *, errors: bool = False) -> PilotState:
    """The state for the job's own values. Without `errors`, the priors' widths stand for them."""
    space = ParameterSpace(job)
    theta, covariance = space.start, np.diag(space.prior_sd**2)
    if job.source.solver == "threshold":
        return _for_threshold(job, exposure, r_pix, theta, covariance)
    model, adapted = freeze(job, exposure, theta, r_pix)
    response = np.zeros((theta.size, adapted.x.size), adapted.x.dtype)
    if errors and theta.size:
        objective = Objective(model, adapted.solver, job.source.tolerance)
        expansion = objective.expand(Point(theta, adapted.x, adapted.cost))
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
    job: Job, exposure: Exposure, r_pix: float, theta: Array, covariance: Array
) -> PilotState:
    from slit_hpc.inversion.threshold.iteration import DEFAULT_RAYS, ThresholdSolver

    model = ForwardModel(job, exposure, plan_fixed(job, exposure, theta, r_pix, DEFAULT_RAYS))
    scales = model.scales.get(LENS_LIGHT)
    guess = _lens_light(_differentiable(job), exposure, theta) if scales else None
    arrays = ThresholdSolver.prepare(model.problem(theta), job.source, scales, guess)
    return PilotState(theta, covariance, model.layout, arrays)


def _lens_light(job: Job, exposure: Exposure, theta: Array) -> Array:
    model, adapted = freeze(job, exposure, theta, 1, quick=True)
    scene = model.scene(theta)
    light = assemble(scene, adapted.solver.solve(scene.problem, adapted.x, 1.0)).lens_light
    assert light is not None
    return light[exposure.window]
