"""Minus the log-posterior for frozen weights, with its derivatives in θ."""

from dataclasses import dataclass

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inference.likelihood.forward import ForwardModel
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.system import LinearSystem
from slit_hpc.model.arrays import Array

_STEP = 0.02  # of a source pixel, for central differences


@dataclass(frozen=True, eq=False)
class Point:
    """A lens, its solved pixels, and minus its log-posterior."""

    theta: Array
    x: Array
    cost: float


@dataclass(frozen=True, eq=False)
class Expansion:
    """The objective around a point."""

    gradient: Array
    hessian: Array  # Gauss-Newton, with the priors' widths added: always positive definite
    response: Array  # dx/dθ, one row for each parameter


class Objective:
    """The cost as a function of θ, with the pixels solved for."""

    def __init__(self, model: ForwardModel, solver: LeastSquares, tolerance: float) -> None:
        self.model, self.solver, self.space = model, solver, model.space
        self.tolerance = tolerance

    def at(self, theta: Array, start: Array) -> Point:
        """Solve at `theta`, from the pixels `start`."""
        x = np.array(start, self.solver.dtype)
        cost, _ = self.solver.minimise(self.model.system(theta), x, self.tolerance)
        return Point(theta, x, cost - self.space.log_prior(theta))

    def gradient(self, point: Point) -> Array:
        """At a minimum over the pixels, their change with θ does not enter (envelope theorem)."""
        return self._differences(point, self.model.system(point.theta), False)[0]

    def expand(self, point: Point, covariance: Array | None = None) -> Expansion:
        """One linear solve for each parameter, along the axes of `covariance` if one is known."""
        solver, system = self.solver, self.model.system(point.theta)
        gradient, slopes, turns = self._differences(point, system, True)
        prior = np.diag(self.space.prior_sd**-2)
        if covariance is None:  # the pixels will absorb most of each slope
            covariance = np.linalg.inv(0.01 * (slopes @ slopes.T).astype(float) + prior)
        axes = np.linalg.cholesky(covariance).T
        slopes, turns = (axes.astype(solver.dtype) @ v for v in (slopes, turns))
        fitted = np.zeros((len(axes), solver.size), solver.dtype)
        for x, slope in zip(fitted, slopes, strict=True):
            downhill = solver.back_project(system, slope)
            solver.add_step(system, x, downhill, self.tolerance / 4)
            slope += solver.residual(system, x) - system.data
        penalties = np.array([solver.penalty(x) for x in fitted])
        hessian = (slopes @ slopes.T + fitted @ penalties.T).astype(float)
        for x, turn in zip(fitted, turns, strict=True):  # the residuals' share of the response
            extra = np.zeros_like(x)
            solver.add_step(system, extra, turn, self.tolerance / 4)
            x += extra
        back = np.linalg.inv(axes)
        hessian = back @ ((hessian + hessian.T) / 2) @ back.T + prior
        return Expansion(gradient, hessian, back.astype(solver.dtype) @ fitted)

    def _differences(
        self, point: Point, system: LinearSystem, full: bool
    ) -> tuple[Array, Array, Array]:
        """The gradient, d(residual)/dθ at fixed pixels, and, if `full`, the change in the
        back-projection of a fixed residual."""
        solver, space, theta = self.solver, self.space, point.theta
        residual = solver.residual(system, point.x)
        step = _STEP * self.model.layout.grid.pixel_scale * np.maximum(np.abs(theta), 1)
        slopes = np.zeros((theta.size, residual.size), solver.dtype)
        turns = np.zeros((theta.size, solver.size if full else 0), solver.dtype)
        for i, shift in enumerate(np.diag(np.minimum(step, space.prior_sd))):
            ends = np.minimum(theta + shift, space.upper), np.maximum(theta - shift, space.lower)
            (high, above), (low, below) = self._systems(ends, theta, system)
            scale = float(1 / (high[i] - low[i]))
            for moved, factor in ((above, scale), (below, -scale)):
                slopes[i] += factor * (solver.residual(moved, point.x) - residual)
                if full:
                    turns[i] += factor * solver.back_project(moved, moved.project(residual))
        gradient = slopes @ residual.astype(float) - space.log_prior_gradient(theta)
        return gradient, slopes, turns

    def _systems(
        self, ends: tuple[Array, Array], theta: Array, system: LinearSystem
    ) -> list[tuple[Array, LinearSystem]]:
        """Each end with its system. The middle stands in for one that a profile cannot compute."""
        found = []
        for end, other in ends, ends[::-1]:
            try:
                found.append((end, self.model.system(end)))
            except SolveError:
                if np.array_equal(found[0][0] if found else other, theta):
                    raise
                found.append((theta, system))
        return found
