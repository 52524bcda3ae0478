"""What a lens far from the pilot pays for its determinant.

The adjustment holds near the pilot alone. Further out, a lens can spread the source's free part
over much more of the image, and fit the noise there. So it pays the rise of ½ ln det M, less what
the adjustment has charged.
"""

from functools import cached_property

from slit_hpc.inversion.determinant import Determinant
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.reweighting import complexity
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.inversion.system import LinearSystem
from slit_hpc.likelihood.forward import LinearModel
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

_RAMP = 0.07  # of the match, over which the bound on the determinant comes in


class DeterminantPenalty:
    """Most chains seldom need it, so it prepares nothing until then."""

    def __init__(self, job: Job, pilot: PilotState, at_pilot: LinearSystem) -> None:
        self._job, self._pilot, self._system = job, pilot, at_pilot

    def __call__(self, shift: Array, model: LinearModel) -> float:
        """The charge at the pilot's θ plus `shift`.

        Rays that no longer match the frame pay an upper bound. That is far too high for bright
        arcs, so a lens that is only far off pays no more than an estimate.
        """
        pilot = self._pilot
        assert pilot.adjustment
        unmatched = min((pilot.least_match - model.match) / _RAMP, 1) if pilot.least_match else 0
        far = min(pilot.adjustment.edges(shift) / pilot.reach - 1, 1) if pilot.reach else 0
        if max(unmatched, far) <= 0 or not self._solver:
            return 0
        (determinant, at_pilot), paid = self._bound, pilot.adjustment.tilt_at(shift)
        rise = determinant(model.system) - at_pilot
        charge = max(unmatched, 0) * max(rise - paid, 0)
        if far > max(unmatched, 0) and rise > paid:
            estimate = complexity(self._solver, model.system) - self._complexity
            charge = max(charge, far * (min(rise, estimate) - paid))
        return charge

    @cached_property
    def _solver(self) -> LeastSquares | None:
        return solver_of(self._job.source).penalties(self._pilot.solver, self._system)

    @cached_property
    def _bound(self) -> tuple[Determinant, float]:
        """With its value at the pilot."""
        assert self._solver
        return (determinant := Determinant(self._solver, self._system)), determinant(self._system)

    @cached_property
    def _complexity(self) -> float:
        assert self._solver
        return complexity(self._solver, self._system)
