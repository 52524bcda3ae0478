"""The log-posterior as a pure function of θ and of a frozen pilot state."""

import math

from slit_hpc.errors import SolveError
from slit_hpc.inversion.exposure import Exposure, Exposures
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.inversion.system import Solution
from slit_hpc.likelihood.assembly import assemble, of_job
from slit_hpc.likelihood.determinant_penalty import DeterminantPenalty
from slit_hpc.likelihood.forward import ForwardModel, LinearModel
from slit_hpc.likelihood.galaxy_base import without_smooth_light
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.likelihood.quasar_light import without_quasar
from slit_hpc.model.angles import nearest, unbounded
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.reconstruction import Reconstruction


class FrozenPosterior:
    """The log-posterior of a job under a pilot state. Calling it with θ returns ln p.

    It fits nothing and checks no argument, as `Posterior` does both.
    """

    def __init__(self, job: Job, exposures: Exposures, pilot: PilotState) -> None:
        job, self._pilot = unbounded(job, pilot.periods), pilot
        frozen = tuple(_as_frozen(job, exposure, pilot) for exposure in exposures)
        self.model = ForwardModel(job, frozen, pilot.layouts)
        system = self.model.system(pilot.theta)
        self._likelihood = solver_of(job.source).likelihood(pilot.solver, job.source, system)
        self._determinant_penalty = DeterminantPenalty(job, pilot, system)

    def __call__(self, theta: Array) -> float:
        theta = self._near(theta)
        log_prior = self.model.space.log_prior(theta)
        if log_prior == -math.inf:
            return log_prior
        offset, scale = self.offset_and_scale(theta, model := self.model.at(theta))
        cost = self._likelihood.scaled_cost(model.system, theta, scale)
        if not math.isfinite(offset + cost):
            raise SolveError("the likelihood is not finite")
        return log_prior - offset - cost

    def solution(self, theta: Array) -> Solution:
        """The solved pixels and their cost, at a θ near the pilot's."""
        return self._likelihood.solve(self.model.system(theta), theta)

    def offset_and_scale(self, theta: Array, model: LinearModel) -> tuple[float, float]:
        """The offset and the scale that turn the solver's cost into minus the log-likelihood."""
        if not (pilot := self._pilot).adjustment:
            return 0, 1
        offset, scale = pilot.adjustment.offset_and_scale(shift := self._near(theta) - pilot.theta)
        return offset + self._determinant_penalty(shift, model), scale

    def reconstruct(self, theta: Array) -> Reconstruction:
        """The source and the model image at θ."""
        model = self.model.at(theta := self._near(theta))
        solution = self._likelihood.picture(model.system, theta)
        return of_job(self.model.job, assemble(model, solution))

    def _near(self, theta: Array) -> Array:
        """θ with each angle moved by whole periods to lie nearest the pilot's.

        A solve starts from the pilot's solution, extrapolated along θ, so the difference must be
        small.
        """
        pilot = self._pilot
        return nearest(theta, pilot.theta, pilot.periods) if pilot.periods.any() else theta


def _as_frozen(job: Job, exposure: Exposure, pilot: PilotState) -> Exposure:
    """The exposure as the pilot left it: less its quasar and galaxies, and with its systematics."""
    name = exposure.name
    pilot.check(exposure)
    if job.quasar:
        exposure = without_quasar(exposure, pilot.quasar[name])
    exposure = without_smooth_light(job, exposure, pilot.fluxes[name])
    return exposure.marginalising(pilot.systematics_of(name), pilot.shared.get(name))
