"""The penalty in ln L for the determinant of a lens that lies far from the pilot's.

The adjustment's straight line for ½ ln det M holds only near the pilot. Further out, a lens can
spread the weakly penalised part of the source over much more of the image, and fit the noise there.
Such a lens pays the rise of ½ ln det M, less what the adjustment has already charged.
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

_MATCH_RAMP = 0.07  # the fall in the rays' match to the frame over which the penalty comes in


class DeterminantPenalty:
    """Computes the penalty. Most chains seldom need it, so nothing is prepared until one does."""

    def __init__(self, job: Job, pilot: PilotState, at_pilot: LinearSystem) -> None:
        self._job, self._pilot, self._system = job, pilot, at_pilot

    def __call__(self, shift: Array, model: LinearModel) -> float:
        """The penalty in ln L for `model`, which is that of the pilot's θ plus `shift`.

        It is the greater of two charges. A lens whose rays no longer match the moving frame pays an
        upper bound on the determinant's rise. That bound is far too high for bright arcs, so a lens
        that is merely many σ away pays no more than an estimate from the local curvature of each
        starlet scale.
        """
        pilot = self._pilot
        assert pilot.adjustment
        unmatched = (
            min((pilot.least_match - model.match) / _MATCH_RAMP, 1) if pilot.least_match else 0
        )
        far = (
            min(pilot.adjustment.distance_over_edge(shift) / pilot.reach - 1, 1)
            if pilot.reach
            else 0
        )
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
        """The upper bound on ½ ln det M as a function of the system, and its value at the pilot."""
        assert self._solver
        return (determinant := Determinant(self._solver, self._system)), determinant(self._system)

    @cached_property
    def _complexity(self) -> float:
        assert self._solver
        return complexity(self._solver, self._system)
