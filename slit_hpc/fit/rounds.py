"""One round of a fit: the cost under the weights of one lens, and its minimum."""

import logging
from dataclasses import replace

import numpy as np

from slit_hpc.fit.adaptation import TIGHT
from slit_hpc.fit.newton import minimise
from slit_hpc.fit.objective import Expansion, Objective, Point, Tilt, error_axes
from slit_hpc.fit.weight_corrections import determinant_tilt
from slit_hpc.inversion.determinant import DRAWS
from slit_hpc.inversion.reweighting import WeightedFit
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.model.arrays import Array

log = logging.getLogger(__name__)

_DESCENT_TOLERANCE = 0.005  # in ln L, that a descent may leave ungained


class Round:
    """The cost under the weights of `fit`, which were learnt at `theta`, expanded about that lens.

    The errors of the round `last`, if there is one, give the axes for more exact differences.
    `rough` is as in `Objective.expand`, and suits a round that solves at no other lens.
    """

    def __init__(
        self,
        model: ForwardModel,
        fit: WeightedFit,
        theta: Array,
        last: "Round | None",
        rough: bool = False,
    ) -> None:
        self.objective = Objective(model, fit.solver, min(model.job.source.tolerance, TIGHT))
        self.start = self.objective.at(theta, fit.x)
        self.objective.axes = error_axes(last.expansion.hessian) if last else None
        self.expansion: Expansion = self.objective.expand(self.start, rough)
        self.objective.axes = error_axes(self.expansion.hessian)

    def add_determinant(self, seed: int = 0, draws: int = DRAWS) -> None:
        """Add the slope of ½ ln det M to the cost, in place of any earlier tilt."""
        objective, theta, old = self.objective, self.start.theta, self.objective.tilt
        objective.tilt = determinant_tilt(objective, theta, self.expansion.hessian, seed, draws)
        change = objective.tilt.slope - (old.slope if old else 0)
        self.expansion = replace(self.expansion, gradient=self.expansion.gradient + change)

    def descend(self, movable: Array | None = None) -> tuple[Point, float]:
        """The best lens under these weights, and its gain in ln L over the round's start."""
        best = minimise(
            self.objective, self.start, self.expansion, enough=_DESCENT_TOLERANCE, movable=movable
        )
        log.debug("pilot: cost %.2f -> %.2f", self.start.cost, best.cost)
        return best, self.start.cost - best.cost

    def restart_at(self, point: Point, gradient: Array) -> None:
        """Make `point` the round's start, and tilt the cost linearly to have `gradient` there."""
        objective, theta = self.objective, point.theta
        cost = point.cost - (objective.tilt.value(theta) if objective.tilt else 0)
        self.start, objective.tilt = replace(point, cost=cost), None
        slope = gradient - objective.gradient(point)
        objective.tilt = Tilt(theta, slope, np.zeros((theta.size, theta.size)))
        self.expansion = replace(self.expansion, gradient=gradient)
