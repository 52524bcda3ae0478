"""The pilot fit: the best lens, its errors, and the state that is frozen for sampling."""

from dataclasses import replace
from functools import partial

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.inference.fitting import laplace
from slit_hpc.inference.fitting.adaptation import MANY_PIXELS, adapt
from slit_hpc.inference.fitting.galaxy_fluxes import fit_fluxes
from slit_hpc.inference.fitting.objective import Objective, Point
from slit_hpc.inference.fitting.refit import refit
from slit_hpc.inference.fitting.search import descend_to_mode, search
from slit_hpc.inference.fitting.systematics import has_systematics, with_systematics
from slit_hpc.inference.likelihood.adjustment import Adjustment
from slit_hpc.inference.likelihood.assembly import assemble
from slit_hpc.inference.likelihood.forward import ForwardModel
from slit_hpc.inference.likelihood.frozen import FrozenPosterior
from slit_hpc.inference.likelihood.galaxy_light import without_galaxies
from slit_hpc.inference.likelihood.pilot_state import PilotState
from slit_hpc.inference.source_grid.layout import Layout, plan_fixed
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.solver import Linearised, Pilot
from slit_hpc.inversion.solvers import pilot_settings, solver_of
from slit_hpc.model.angles import in_range, unbounded
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.profiles.periods import periods_of

_ROUGH = 1.0  # in ln L, that the solve for a guess at the lens light may leave


def fit(
    job: Job, exposure: Exposure, r_pix: float, earlier: PilotState | None = None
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
    raw, exposure = exposure, without_galaxies(job, exposure, fit_fluxes(job, exposure))
    if earlier and earlier.names:
        theta = _carried_over(job, earlier)
    elif job.search:  # `init` has compared the modes over a far wider range
        theta = descend_to_mode(smooth, exposure)
    else:
        theta = search(smooth, exposure)
    exposure_at = partial(_with_refitted_galaxies, smooth, raw, exposure, r_pix)
    found = refit(smooth, exposure_at, theta, r_pix)
    allowing, layout = found.model.exposure, found.model.layout
    laplace_fit = found.theta, np.linalg.inv(found.hessian)
    state = _state(smooth, allowing, layout, *laplace_fit, found.linearised, found.adjustment)
    covariance, fallback = laplace.covariance(
        FrozenPosterior(smooth, raw, state),
        found.model.space,
        found.theta,
        found.hessian,
        valley=found.valley,
        brief=exposure.mask.sum() > MANY_PIXELS,
    )
    theta = in_range(stated, found.theta, periods)
    if solver_of(job.source).fixed_rays:
        state = _on_fixed_grid(job, allowing, r_pix, theta, covariance)
    else:
        state = _state(job, allowing, layout, theta, covariance, found.linearised, found.adjustment)
    return replace(state, fallback=fallback, grid_scatter=found.scatter)


def without_fit(job: Job, exposure: Exposure, r_pix: float, *, errors: bool = False) -> PilotState:
    """The state for the job's own values. Without `errors`, the priors' widths stand for them."""
    space = ParameterSpace(job)
    theta, covariance = space.start, np.diag(space.prior_sd**2)
    exposure = without_galaxies(job, exposure, fit_fluxes(job, exposure))
    if has_systematics(job, exposure):
        model, weighted = adapt(_differentiable(job), exposure, theta, r_pix, searching=True)
        exposure = with_systematics(exposure, model, theta, weighted.solver, weighted.x)
    if solver_of(job.source).fixed_rays:
        return _on_fixed_grid(job, exposure, r_pix, theta, covariance)
    model, weighted = adapt(job, exposure, theta, r_pix)
    response = np.zeros((theta.size, weighted.x.size), weighted.x.dtype)
    if errors and theta.size:
        objective = Objective(model, weighted.solver, job.source.tolerance)
        expansion = objective.expand(Point(theta, weighted.x, weighted.cost))
        response, covariance = expansion.response, np.linalg.inv(expansion.hessian)
    linearised = Linearised(weighted.solver, weighted.x, response)
    return _state(job, exposure, model.layout, theta, covariance, linearised)


def _differentiable(job: Job) -> Job:
    return replace(job, source=pilot_settings(job.source))


def _with_refitted_galaxies(
    job: Job, raw: Exposure, first: Exposure, r_pix: float, theta: Array
) -> Exposure:
    """Their `first` fluxes took the arcs for outliers. These allow for the arcs of the lens θ."""
    if not first.fixed_light:
        return first
    other = _picture(job, first, theta, r_pix)
    lensed = other.lensed_source + (0 if other.point_sources is None else other.point_sources)
    return without_galaxies(job, raw, fit_fluxes(job, raw, lensed[raw.window]))


def _carried_over(job: Job, earlier: PilotState) -> Array:
    space, known = ParameterSpace(job), dict(zip(earlier.names, earlier.theta, strict=True))
    theta = [known.get(name, x) for name, x in zip(space.names, space.start, strict=True)]
    return np.clip(theta, space.lower, space.upper)


def _on_fixed_grid(
    job: Job, exposure: Exposure, r_pix: float, theta: Array, covariance: Array
) -> PilotState:
    layout = plan_fixed(job, exposure, theta, r_pix, solver_of(job.source).fixed_rays or 1)
    return _state(
        job, exposure, ForwardModel(job, exposure, layout).layout, theta, covariance, None
    )


def _state(
    job: Job,
    exposure: Exposure,
    layout: Layout,
    theta: Array,
    covariance: Array,
    linearised: Linearised | None,
    adjustment: Adjustment | None = None,
) -> PilotState:
    pilot = Pilot(
        theta,
        lambda: ForwardModel(job, exposure, layout).system(theta),
        lambda: _lens_light(_differentiable(job), exposure, theta),
        linearised,
    )
    arrays = solver_of(job.source).freeze(pilot, job.source)
    state = PilotState.of(job, exposure, theta, covariance, layout, arrays)
    return replace(state, adjustment=adjustment)


def _lens_light(job: Job, exposure: Exposure, theta: Array) -> Array:
    """Without the fixed light, which the exposure has lost already."""
    light = _picture(job, exposure, theta, 1).lens_light
    fixed = exposure.fixed_light.image if exposure.fixed_light else 0
    return np.zeros(exposure.shape) if light is None else light[exposure.window] - fixed


def _picture(job: Job, exposure: Exposure, theta: Array, r_pix: float) -> Reconstruction:
    """A quick one, under the search's stiff source."""
    forward, weighted = adapt(job, exposure, theta, r_pix, searching=True)
    model = forward.at(theta)
    return assemble(model, weighted.solver.solve(model.system, weighted.x, _ROUGH))
