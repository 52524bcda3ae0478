"""One prior on the source for all the fits that are compared.

Each fit learns its own grid and weights, and that alone can move ln Z by ten. So the fits take the
grid of the best among them, and each learns weights on it. All are then given the mean of those
variances, which favours none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slit_hpc.fit.adaptation import Relearning
from slit_hpc.fit.rounds import Round
from slit_hpc.fit.systematics import with_systematics
from slit_hpc.inversion.determinant import DRAWS
from slit_hpc.inversion.exposure import Exposures, exposures_of, fitted_pixels
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.priors import Penalty
from slit_hpc.inversion.reweighting import WeightedFit, complexity
from slit_hpc.inversion.solver import Linearised
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.inversion.starlet_prior import StarletPenalty
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.likelihood.galaxy_base import without_smooth_light
from slit_hpc.likelihood.galaxy_light import galaxies_of
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.likelihood.source_grid.layout import Layout, Layouts
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.settings.scan import EVIDENCE
from slit_hpc.sampling.pilot import frozen_state
from slit_hpc.sampling.posterior import Posterior

_MAX_DRAWN_PIXELS = 1_000_000  # summed over all the draws that measure the determinant's slope


class Candidate(NamedTuple):
    """One model under the common prior for the source, expanded about its best fit there."""

    state: PilotState  # its covariance is the inverse of the Gauss-Newton Hessian
    slope: Array  # the gradient in θ of ½ ln det M, where M is the matrix of the linear solve
    family: int  # the index of the fit whose source grid it shares


def under_common_priors(fits: Sequence[Posterior]) -> list[Candidate]:
    """Fit each model again, under a prior for the source that it shares with the others.

    Fits whose sources are of another kind or another shape cannot share one. They form a family of
    their own, with its own prior.
    """
    frozen = [FrozenPosterior(fit.job, exposures_of(fit.job), fit.pilot) for fit in fits]
    left = sorted(range(len(fits)), key=lambda i: -_rough_evidence(fits[i], frozen[i]))
    candidates: dict[int, Candidate] = {}
    while left:
        head = left[0]
        lent = {i: _borrowed(fits[i], frozen[head].model) for i in left[1:]}
        family = {head: fits[head].pilot.layouts} | {i: grids for i, grids in lent.items() if grids}
        members = [fits[i] for i in family]
        plain = [_less_galaxies(fit, members) for fit in members]
        learnt = list(map(_learnt, members, plain, family.values()))
        for i, exposures, member in zip(family, plain, learnt, strict=True):
            penalties = {k: _pooled(k, v, learnt) for k, v in member.first.solver.penalties.items()}
            weighted = replace(member.first, solver=LeastSquares(penalties))
            candidates[i] = Candidate(
                *_settled(member.model, exposures, fits[i].start, weighted), head
            )
        left = [i for i in left if i not in family]
    return [candidates[i] for i in range(len(fits))]


def _rough_evidence(fit: Posterior, frozen: FrozenPosterior) -> float:
    system = frozen.model.system(fit.start)
    solver = solver_of(fit.job.source).penalties(fit.pilot.solver, system)
    assert solver
    return -frozen.solution(fit.start).cost - complexity(solver, system)


def _kind_of_source(job: Job) -> tuple[object, ...]:
    keys = "solver", "interpolation", "rays", "n_scales", "size"
    owners = [(job.source_owner(k), job.lender(k)) for k in job.bands]
    return [getattr(job.source, k) for k in keys], [c.profile for c in job.source_light], owners


def _borrowed(fit: Posterior, head: ForwardModel) -> Layouts | None:
    """The source grids, meshes and rays of a family's best model, `head`, for another fit's lens.

    It is None if the two fits cannot share a source.
    """
    shapes = {name: layout.rays.shape for name, layout in fit.pilot.layouts.items()}
    if _kind_of_source(fit.job) != _kind_of_source(head.job):
        return None
    if shapes != {exposure.name: exposure.shape for exposure in head.exposures}:
        return None
    grids, match = head.grids_under(fit.space, fit.start)
    layouts = {}
    for name, layout in fit.pilot.layouts.items():
        lent = head.layouts[name]
        parts = lent.mesh, lent.rays, lent.frame_weight, layout.amplitude_priors
        layouts[name] = Layout(fit.start, grids[name], *parts)
    return layouts if match > EVIDENCE.min_ray_match else None


def _less_galaxies(fit: Posterior, family: Sequence[Posterior]) -> Exposures:
    """A fit's exposures less each GALAXY, at the mean of the family's fluxes for that galaxy."""
    job, exposures = fit.job, []
    for raw in exposures_of(job):
        galaxies = _placed_galaxies(fit, raw.name)
        alike = [
            f.pilot.fluxes[raw.name] for f in family if _placed_galaxies(f, raw.name) == galaxies
        ]
        mean = {label: np.mean([each[label] for each in alike], axis=0) for label in alike[0]}
        exposures.append(without_smooth_light(job, raw, mean))
    return tuple(exposures)


def _placed_galaxies(fit: Posterior, image: str) -> tuple[object, ...]:
    """An image's galaxies, the names of its frozen fluxes, and the offset that they move with."""
    settings, names = fit.job.bands[image].settings, set(fit.pilot.fluxes[image])
    return galaxies_of(fit.job, image), names, settings.offset_x, settings.offset_y


def _learnt(fit: Posterior, plain: Exposures, layouts: Layouts) -> Relearning:
    pilot = fit.pilot
    allowing = (
        e.marginalising(pilot.systematics_of(e.name), pilot.shared.get(e.name)) for e in plain
    )
    model = ForwardModel(fit.job, tuple(allowing), layouts)
    proper = {k: _with_proper_priors(model, fit.start, k) for k in layouts}
    return Relearning(ForwardModel(fit.job, model.exposures, proper), fit.start, fit.r_pix)


def _with_proper_priors(model: ForwardModel, theta: Array, name: str) -> Layout:
    """One image's layout, with a Gaussian prior for each amplitude that has none.

    The evidence needs proper priors. Each is as wide as the whole image is bright.
    """
    layout, traced = model.layouts[name], model.at(theta).images[name]
    if (columns := traced.rows.columns) is None:
        return layout
    exposure = traced.rows.exposure
    images = exposure.observation.image[exposure.window], *columns
    whole, *norms = (float(np.linalg.norm(exposure.whitening.of_noise(image))) for image in images)
    roots = np.array([norm / whole or 1.0 for norm in norms])
    wide: Mapping[str, Array] = {str(k): np.diag(roots[traced.labels == k]) for k in traced.labels}
    return replace(layout, amplitude_priors={**wide, **layout.amplitude_priors})


def _pooled(block: str, penalty: Penalty, family: Sequence[Relearning]) -> Penalty:
    if not isinstance(penalty, StarletPenalty):
        return penalty
    penalties = (member.first.solver.penalties.get(block) for member in family)
    alike = [p for p in penalties if isinstance(p, StarletPenalty) and p.shape == penalty.shape]
    alike = [p for p in alike if p.precision.shape == alike[0].precision.shape]
    variance = np.mean([1 / p.precision for p in alike], axis=0)
    return StarletPenalty(1 / variance, np.mean([p.preconditioner for p in alike], axis=0))


def _settled(
    model: ForwardModel, plain: Exposures, theta: Array, fit: WeightedFit
) -> tuple[PilotState, Array]:
    job, layouts, x = model.job, model.layouts, fit.x.copy()
    fit.solver.minimise(model.system(theta), x, job.source.tolerance)
    draws = int(np.clip(_MAX_DRAWN_PIXELS // fitted_pixels(plain), DRAWS, EVIDENCE.max_slope_draws))
    exposures = with_systematics(plain, model, theta, fit.solver, x, draws)
    model = ForwardModel(job, exposures, layouts)
    (first := Round(model, replace(fit, x=x), theta, None)).add_determinant(0, draws)
    best, _ = first.descend()
    (last := Round(model, replace(fit, x=best.x), best.theta, first)).add_determinant(0, draws)
    assert last.objective.tilt
    linearised = Linearised(fit.solver, last.start.x, last.expansion.response)
    covariance = np.linalg.inv(last.expansion.hessian)
    state = frozen_state(job, exposures, layouts, best.theta, covariance, linearised)
    return state, last.objective.tilt.slope
