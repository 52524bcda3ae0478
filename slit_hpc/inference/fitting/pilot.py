"""The pilot fit: the best lens, its errors, and the state that is frozen for sampling."""

from dataclasses import replace

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.inference.fitting import laplace
from slit_hpc.inference.fitting.adaptation import MANY_PIXELS, adapt
from slit_hpc.inference.fitting.fixed_light import LightRefit, quick_pictures, without_fixed_light
from slit_hpc.inference.fitting.objective import Objective, Point
from slit_hpc.inference.fitting.refit import refit
from slit_hpc.inference.fitting.search import descend_to_mode, search
from slit_hpc.inference.fitting.spread import Spread, here
from slit_hpc.inference.fitting.systematics import has_systematics, with_systematics
from slit_hpc.inference.likelihood.adjustment import Adjustment
from slit_hpc.inference.likelihood.forward import ForwardModel
from slit_hpc.inference.likelihood.frozen import FrozenPosterior
from slit_hpc.inference.likelihood.pilot_state import PilotState
from slit_hpc.inference.source_grid.layout import Layouts, plan_fixed
from slit_hpc.inversion.exposure import Exposures, fitted_pixels
from slit_hpc.inversion.solver import Linearised, Pilot
from slit_hpc.inversion.solvers import pilot_settings, solver_of
from slit_hpc.model.angles import in_range, unbounded
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.profiles.periods import periods_of


def fit(
    job: Job, raw: Exposures, r_pix: float, earlier: PilotState | None = None, spread: Spread = here
) -> PilotState:
    """Find the mode, then renew the weights and refit until the lens stays put.

    The mode is searched for from the job's values, unless `init` or an `earlier` fit has found it.
    """
    if not job.free():
        raise InputError(
            f"{job.origin.path or 'the job'}: no parameter is free; free one with "
            "{ value = ..., min = ..., max = ... }, or use `reconstruct`"
        )
    stated, periods = job, periods_of(job)
    job = unbounded(job, periods)
    smooth = _differentiable(job)
    exposures = without_fixed_light(job, raw)
    if earlier and earlier.names:
        theta = _carried_over(job, earlier)
    elif job.search or job.quasar:  # `init` has compared the modes over a far wider range
        theta = descend_to_mode(smooth, exposures, spread)
    else:
        theta = search(smooth, exposures)
    found = refit(smooth, LightRefit(smooth, raw, exposures, r_pix), theta, r_pix, spread)
    allowing, layouts = found.model.exposures, found.model.layouts
    laplace_fit = found.theta, np.linalg.inv(found.hessian)
    state = _state(smooth, allowing, layouts, *laplace_fit, found.linearised, found.adjustment)
    covariance, fallback = laplace.covariance(
        FrozenPosterior(smooth, raw, state),
        found.model.space,
        found.theta,
        found.hessian,
        valley=found.valley,
        brief=fitted_pixels(exposures) > MANY_PIXELS,
        spread=spread,
    )
    if job.quasar:  # its positions leave a thin sheet that bends many ways, whose ends draws miss
        covariance = laplace.at_least(covariance, found.gauss_newton)
    theta = in_range(stated, found.theta, periods)
    if solver_of(job.source).fixed_rays:
        state = _on_fixed_grid(job, allowing, r_pix, theta, covariance)
    else:
        state = _state(
            job, allowing, layouts, theta, covariance, found.linearised, found.adjustment
        )
    return replace(state, fallback=fallback, grid_scatter=found.scatter)


def without_fit(job: Job, raw: Exposures, r_pix: float, *, errors: bool = False) -> PilotState:
    """The state for the job's own values. Without `errors`, the priors' widths stand for them."""
    space = ParameterSpace(job)
    theta, covariance = space.start, np.diag(space.prior_sd**2)
    exposures = without_fixed_light(job, raw)
    if job.quasar:
        exposures = LightRefit(job, raw, exposures, r_pix)(theta)
    if has_systematics(job, exposures):
        model, weighted = adapt(_differentiable(job), exposures, theta, r_pix, searching=True)
        exposures = with_systematics(exposures, model, theta, weighted.solver, weighted.x)
    if solver_of(job.source).fixed_rays:
        return _on_fixed_grid(job, exposures, r_pix, theta, covariance)
    model, weighted = adapt(job, exposures, theta, r_pix)
    response = np.zeros((theta.size, weighted.x.size), weighted.x.dtype)
    if errors and theta.size:
        objective = Objective(model, weighted.solver, job.source.tolerance)
        expansion = objective.expand(Point(theta, weighted.x, weighted.cost))
        response, covariance = expansion.response, np.linalg.inv(expansion.hessian)
    linearised = Linearised(weighted.solver, weighted.x, response)
    return _state(job, exposures, model.layouts, theta, covariance, linearised)


def _differentiable(job: Job) -> Job:
    return replace(job, source=pilot_settings(job.source))


def _carried_over(job: Job, earlier: PilotState) -> Array:
    space, known = ParameterSpace(job), dict(zip(earlier.names, earlier.theta, strict=True))
    theta = [known.get(name, x) for name, x in zip(space.names, space.start, strict=True)]
    return np.clip(theta, space.lower, space.upper)


def _on_fixed_grid(
    job: Job, exposures: Exposures, r_pix: float, theta: Array, covariance: Array
) -> PilotState:
    (only,) = exposures
    layout = plan_fixed(job, only, theta, r_pix, solver_of(job.source).fixed_rays or 1)
    layouts = ForwardModel(job, exposures, {only.name: layout}).layouts
    return _state(job, exposures, layouts, theta, covariance, None)


def _state(
    job: Job,
    exposures: Exposures,
    layouts: Layouts,
    theta: Array,
    covariance: Array,
    linearised: Linearised | None,
    adjustment: Adjustment | None = None,
) -> PilotState:
    pilot = Pilot(
        theta,
        lambda: ForwardModel(job, exposures, layouts).system(theta),
        lambda: _lens_light(_differentiable(job), exposures, theta),
        linearised,
    )
    arrays = solver_of(job.source).freeze(pilot, job.source)
    state = PilotState.of(job, exposures, theta, covariance, layouts, arrays)
    return replace(state, adjustment=adjustment)


def _lens_light(job: Job, exposures: Exposures, theta: Array) -> Array:
    """That of the first exposure, without the fixed light, which it has lost already."""
    light, exposure = quick_pictures(job, exposures, theta, 1)[0][0].lens_light, exposures[0]
    fixed = exposure.fixed_light.image if exposure.fixed_light else 0
    return np.zeros(exposure.shape) if light is None else light[exposure.window] - fixed
