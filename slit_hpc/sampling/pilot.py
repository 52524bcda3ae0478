"""The pilot fit: the best lens, its errors, and the state that is frozen for sampling."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.fit import laplace
from slit_hpc.fit.adaptation import MANY_PIXELS, adapt
from slit_hpc.fit.light.fixed import LightRefit, quick_pictures, without_fixed_light
from slit_hpc.fit.objective import Objective, Point
from slit_hpc.fit.parallel_map import ParallelMap, serial_map
from slit_hpc.fit.refit import refit
from slit_hpc.fit.systematics import has_systematics, with_systematics
from slit_hpc.fit.weight_corrections import held_between
from slit_hpc.inversion.exposure import Exposure, Exposures, fitted_pixels
from slit_hpc.inversion.solver import Linearised, Pilot
from slit_hpc.inversion.solvers import pilot_settings, solver_of
from slit_hpc.likelihood.adjustment import Adjustment
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.likelihood.galaxy_base import with_base_put_back
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.likelihood.source_grid.layout import Layouts, plan_fixed
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.angles import in_range, unbounded
from slit_hpc.model.arrays import Array, within
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.sampling import SAMPLING
from slit_hpc.profiles.periods import periods_of
from slit_hpc.search.descents import descend_to_mode

Arrays = Mapping[str, Array]
# Takes a stage's name and its function, and returns its stored result or else a new one.
Checkpoint = Callable[[str, Callable[[], Arrays]], Arrays]

MODE, REFIT = "mode", "refit"  # the names under which a fit's stages are stored


def no_checkpoint(_: str, stage: Callable[[], Arrays]) -> Arrays:
    """Run a stage and store nothing. This is the `Checkpoint` of a fit that is not kept."""
    return stage()


def fit(
    job: Job,
    raw: Exposures,
    r_pix: float,
    earlier: PilotState | None = None,
    parallel_map: ParallelMap = serial_map,
    checkpoint: Checkpoint = no_checkpoint,
) -> PilotState:
    """Fit the lens, measure its errors, and return the state that fixes the log-posterior.

    The mode is searched for from the job's values, unless `init` or an `earlier` fit has found it.
    The source's weights are then renewed, and the lens refitted, until the lens stays put. `raw`
    holds the job's images before any fixed light is subtracted. `parallel_map` spreads the
    independent solves over ranks, which never changes the result.
    """
    if not job.free():
        raise InputError(
            f"{job.path or 'the job'}: no parameter is free; free one with "
            "{ value = ..., min = ..., max = ... }, or use `reconstruct`"
        )
    smooth = _differentiable(unbounded(job, periods_of(job)))
    exposures = without_fixed_light(smooth, raw)
    mode = checkpoint(MODE, lambda: {"theta": _mode(smooth, exposures, earlier, parallel_map)})
    theta = mode["theta"]
    refitted = checkpoint(REFIT, lambda: _refitted(job, raw, exposures, theta, r_pix, parallel_map))
    state = PilotState.from_arrays(within(refitted, "smooth"))
    posterior = FrozenPosterior(smooth, raw, state)
    covariance, fallback = laplace.covariance(
        posterior,
        posterior.model.space,
        state.theta,
        refitted["hessian"],
        valley=Valley(**within(refitted, "valley")),
        brief=fitted_pixels(exposures) > MANY_PIXELS,
        parallel_map=parallel_map,
    )
    if job.quasar:
        # The lenses that fit a quasar's positions form a thin, curved surface. Gaussian draws miss
        # its far ends and understate the errors, so none may be below its Gauss-Newton value.
        wider = held_between(covariance, np.linalg.inv(refitted["gauss_newton"]), 1, np.inf)
        covariance = (wider + wider.T) / 2
    state = PilotState.from_arrays(final) if (final := within(refitted, "final")) else state
    state = replace(
        state, grid_scatter=float(refitted["scatter"]), least_match=SAMPLING.least_frame_match
    )
    return replace(state, covariance=covariance, fallback=fallback, reach=SAMPLING.free_distance)


def sharing_the_mode(checkpoint: Checkpoint, shared: dict[str, Arrays]) -> Checkpoint:
    """Return a checkpoint that takes the mode from `shared`, or leaves it there once it is found.

    A job's mode does not depend on r_pix, so its fits at several r_pix need only one search.
    """

    def sharing(name: str, stage: Callable[[], Arrays]) -> Arrays:
        arrays = checkpoint(name, lambda: shared.get(name) or stage())
        return shared.setdefault(name, arrays) if name == MODE else arrays

    return sharing


def _mode(
    job: Job, exposures: Exposures, earlier: PilotState | None, parallel_map: ParallelMap
) -> Array:
    if earlier:
        return _carried_over(job, earlier)
    if job.search or job.quasar:  # `init` has compared the modes over a far wider range
        return descend_to_mode(job, exposures, parallel_map)
    from slit_hpc.search.from_job import search  # which a sampling worker never needs

    return search(job, exposures, parallel_map)


def _refitted(
    stated: Job,
    raw: Exposures,
    exposures: Exposures,
    theta: Array,
    r_pix: float,
    parallel_map: ParallelMap,
) -> Arrays:
    """Refit the lens from `theta`, and return the arrays that are stored of that stage.

    "smooth" is the state under the differentiable solver that the fit uses. "final" is the state
    under the job's own solver and bounds, and is left out if the two are the same. The rest
    describe the posterior's curvature and its valley.
    """
    job = unbounded(stated, periods := periods_of(stated))
    smooth = _differentiable(job)
    refitted = refit(smooth, LightRefit(smooth, raw, exposures, r_pix), theta, r_pix, parallel_map)
    final_exposures, layouts = refitted.model.exposures, refitted.model.layouts
    covariance, frozen = np.linalg.inv(refitted.hessian), (refitted.linearised, refitted.adjustment)
    states = {
        "smooth": frozen_state(
            smooth, final_exposures, layouts, refitted.theta, covariance, *frozen
        )
    }
    theta = in_range(stated, refitted.theta, periods)
    if solver_of(job.source).fixed_rays:
        states["final"] = _on_fixed_grid(job, final_exposures, r_pix, theta, covariance)
    elif job.source != smooth.source or np.any(theta != refitted.theta):
        states["final"] = frozen_state(job, final_exposures, layouts, theta, covariance, *frozen)
    parts = {name: state.to_arrays() for name, state in states.items()}
    parts["valley"] = asdict(refitted.valley)
    arrays = {f"{part}.{k}": v for part, named in parts.items() for k, v in named.items()}
    curvatures = {"hessian": refitted.hessian, "gauss_newton": refitted.gauss_newton}
    return arrays | curvatures | {"scatter": np.array(refitted.scatter)}


def without_fit(job: Job, raw: Exposures, r_pix: float, *, errors: bool = False) -> PilotState:
    """Return the frozen state at the job's own values, with the weights learnt there.

    With `errors` its covariance is the Laplace one. Otherwise the priors' widths stand in for it.
    """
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
    return frozen_state(job, exposures, model.layouts, theta, covariance, linearised)


def _differentiable(job: Job) -> Job:
    return replace(job, source=pilot_settings(job.source))


def _carried_over(job: Job, earlier: PilotState) -> Array:
    """Return the job's starting θ, with the earlier fit's value for each parameter that it had."""
    space, known = ParameterSpace(job), dict(zip(earlier.names, earlier.theta, strict=True))
    theta = [known.get(name, x) for name, x in zip(space.names, space.start, strict=True)]
    return np.clip(theta, space.lower, space.upper)


def _on_fixed_grid(
    job: Job, exposures: Exposures, r_pix: float, theta: Array, covariance: Array
) -> PilotState:
    (only,) = exposures
    layout = plan_fixed(job, only, theta, r_pix, solver_of(job.source).fixed_rays or 1)
    return frozen_state(job, exposures, {only.name: layout}, theta, covariance, None)


def frozen_state(
    job: Job,
    exposures: Exposures,
    layouts: Layouts,
    theta: Array,
    covariance: Array,
    linearised: Linearised | None,
    adjustment: Adjustment | None = None,
) -> PilotState:
    """Return the state that fixes the log-posterior, with what the job's solver keeps of a fit."""
    solver = solver_of(job.source)
    frozen = exposures if solver.galaxy_base else tuple(map(with_base_put_back, exposures))
    pilot = Pilot(
        theta,
        lambda: ForwardModel(job, frozen, layouts).system(theta),
        lambda: _lens_light(_differentiable(job), exposures, theta, frozen[0]),
        linearised,
    )
    arrays = solver.freeze(pilot, job.source)
    state = PilotState.of(job, frozen, theta, covariance, layouts, arrays)
    return replace(state, adjustment=adjustment)


def _lens_light(job: Job, exposures: Exposures, theta: Array, exposure: Exposure) -> Array:
    """Return the lens light in the first of `exposures`, less the fixed light of `exposure`."""
    light = quick_pictures(job, exposures, theta, 1)[0][0].lens_light
    fixed = exposure.fixed_light.image if exposure.fixed_light else 0
    return np.zeros(exposure.shape) if light is None else light[exposure.window] - fixed
