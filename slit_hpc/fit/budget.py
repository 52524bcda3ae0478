"""The error budget: how much of each mass parameter's variance comes from each cause.

A term's share is what the variance would lose if that term alone were known. These variances are
Gauss-Newton's at the best fit, under its frozen weights. The noise's share is what is left once
every term is known. The source's share is what a free source adds to that. It also takes any excess
of the fit's own variance over Gauss-Newton's, which comes from the freedom of the source's weights.
The overlap is what remains for the shares to sum to 1.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from slit_hpc.fit.adaptation import TIGHT
from slit_hpc.fit.objective import Objective
from slit_hpc.fit.systematics import PSF
from slit_hpc.inversion.exposure import Exposures, FixedLight, exposures_of
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.inversion.system import Unknowns
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Address, Tied
from slit_hpc.model.job import Job
from slit_hpc.profiles.multipole_terms import MULTIPOLES

NOISE, SOURCE, LENS_LIGHT, OVERLAP = "noise", "source", "lens_light", "overlap"

Budget = dict[str, dict[str, float]]  # by parameter and by term; each parameter's shares sum to 1


def error_budget(job: Job, pilot: PilotState) -> Budget:
    """Each mass parameter's shares of variance, for the terms that the job has.

    The result is empty for a solver that has no quadratic prior.
    """
    fit = _Fit(job, pilot)
    if fit.solver is None:
        return {}
    exposures = fit.model.exposures
    present = {cause for exposure in exposures for cause in exposure.systematics}
    present |= {MULTIPOLES} if exposures[0].shared else set()
    causes = [cause for cause in (PSF, MULTIPOLES) if cause in present]
    terms = [*([LENS_LIGHT] if job.lens_light else []), *causes]
    whole, bare = fit.variances(set()), fit.variances(set(terms))
    noise = fit.variances({SOURCE, *terms})
    total = np.maximum(whole, np.diag(pilot.covariance)[: whole.size])
    parts = {NOISE: noise, SOURCE: bare - noise + total - whole}
    parts |= {term: whole - fit.variances({term}) for term in terms}
    if len(terms) > 1:
        parts[OVERLAP] = total - sum(parts.values())
    space = fit.model.space
    names = np.array(space.names)[space.select(["mass"])].tolist()
    return {
        name: {term: float(part[i] / total[i]) for term, part in parts.items()}
        for i, name in enumerate(names)
    }


class _Fit:
    """The best fit, from which terms can be taken away to see how its errors shrink."""

    def __init__(self, job: Job, pilot: PilotState) -> None:
        self._frozen, self._pilot = FrozenPosterior(job, exposures_of(job), pilot), pilot
        self.model = self._frozen.model
        self.solver = solver_of(job.source).penalties(pilot.solver, self.model.system(pilot.theta))

    def variances(self, known: set[str]) -> Array:
        """The variances of the mass parameters, if the terms in `known` were known exactly."""
        model, theta = self._model(known)
        assert self.solver is not None
        blocks = model.system(theta).blocks
        solver = LeastSquares({k: self.solver.penalties[k] for k in blocks}, self.solver.dtype)
        objective = Objective(model, solver, TIGHT)
        best = objective.at(theta, solver.pack(self._unknowns))
        if SOURCE in known:
            free = ~model.space.select(["source_light", "point_source"])
            hessian = objective.rigid_curvature(best)[np.ix_(free, free)]
        else:
            kept = self._kept(known)
            objective.axes = np.linalg.cholesky(self._pilot.covariance[np.ix_(kept, kept)]).T
            hessian = objective.expand(best, rough=True).hessian
        return np.diag(np.linalg.inv(hessian))[: model.space.select(["mass"]).sum()]

    @cached_property
    def _unknowns(self) -> Unknowns:
        return self._frozen.solution(self._pilot.theta).unknowns

    @cached_property
    def _without_lens_light(self) -> Exposures:
        """The exposures less their fitted lens light, with no freedom left in it."""
        fits, known = self._frozen.reconstruct(self._pilot.theta).each, []
        for exposure, fit in zip(self.model.exposures, fits, strict=True):
            if fit.lens_light is not None:
                light = fit.lens_light[exposure.window]
                exposure = exposure.without(FixedLight(light, np.empty((0, *light.shape)), {}))
            known.append(exposure)
        return tuple(known)

    def _kept(self, known: set[str]) -> Array:
        """True for each parameter that stays free once the terms in `known` are fixed."""
        return ~self.model.space.select(known & {LENS_LIGHT})

    def _model(self, known: set[str]) -> tuple[ForwardModel, Array]:
        """The forward model with the terms in `known` fixed, and its best θ."""
        job, exposures, layouts = self.model.job, self.model.exposures, self.model.layouts
        kept = self._kept(known)
        if LENS_LIGHT in known:
            exposures = self._without_lens_light
            values = self.model.space.named_values(self._pilot.theta)
            job = replace(job.with_parameters(_untied(job, values)), lens_light=())
            layouts = {
                name: replace(layout, theta=layout.theta[kept], amplitude_priors={})
                for name, layout in layouts.items()
            }
        if MULTIPOLES in known:
            job = replace(job, multipoles=None)
        exposures = tuple(
            exposure.marginalising(
                {k: v for k, v in exposure.systematics.items() if k not in known},
                exposure.shared if job.multipoles else None,
            )
            for exposure in exposures
        )
        return ForwardModel(job, exposures, layouts), self._pilot.theta[kept]


def _untied(job: Job, values: dict[str, float]) -> dict[str, float]:
    """The values, by name, of the parameters that are tied to those of the lens light."""
    return {
        name: values[name]
        for name, p in job.parameters()
        if isinstance(p, Tied) and Address.of(p.target).group == LENS_LIGHT
    }
