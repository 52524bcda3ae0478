"""Minus the log-posterior for frozen weights, with its derivatives in θ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inversion.conjugate_gradients import dot
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.system import LinearSystem
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.model.arrays import Array

_PARAMETER_STEP = 0.02  # of a source pixel, for central differences in each parameter
# σ, for differences along the axes of the error ellipsoid, once those are known. Along a valley,
# differences in single parameters would have to cancel to a part in a thousand, and their errors do
# not.
_AXIS_STEP = 0.05
_LEAST_AXIS_STEP = 0.1  # of `_PARAMETER_STEP`, to keep such a step above the rounding errors


@dataclass(frozen=True, eq=False)
class Point:
    """A lens `theta`, its solved pixels `x`, and its `cost`, which is minus the log-posterior."""

    theta: Array
    x: Array
    cost: float


@dataclass(frozen=True, eq=False)
class Expansion:
    """The objective to second order around a point, and the pixels' linear response to θ."""

    gradient: Array
    hessian: Array  # Gauss-Newton, with the priors' widths added: always positive definite
    response: Array  # dx/dθ, one row for each parameter


class Tilt(NamedTuple):
    """A quadratic about `theta` that is added to the cost, to stand for ½ ln det M."""

    theta: Array
    slope: Array
    curvature: Array

    def value(self, theta: Array) -> float:
        shift = theta - self.theta
        return float(shift @ (self.slope + self.curvature @ shift / 2))

    def gradient(self, theta: Array) -> Array:
        return self.slope + self.curvature @ (theta - self.theta)


def error_axes(hessian: Array) -> Array:
    """Independent directions of the errors, each 1σ long, as the rows of a triangular matrix."""
    return np.linalg.cholesky(np.linalg.inv(hessian)).T


class Objective:
    """Minus the log-posterior as a function of θ, with the pixels solved under fixed weights.

    `tolerance` is that of each solve, in ln L. A caller may set `tilt`, which is added to the cost,
    and `axes`, along which differences are then taken.
    """

    def __init__(self, model: ForwardModel, solver: LeastSquares, tolerance: float) -> None:
        self.model, self.solver, self.space = model, solver, model.space
        self.tolerance = tolerance
        self.tilt: Tilt | None = None
        self.axes: Array | None = None  # as `error_axes` gives them

    def at(self, theta: Array, start: Array) -> Point:
        """The point at `theta`, whose solve starts from the pixels `start`."""
        x = np.array(start, self.solver.dtype)
        cost, _ = self.solver.minimise(self.model.system(theta), x, self.tolerance)
        cost += self.tilt.value(theta) if self.tilt else 0
        return Point(theta, x, cost - self.space.log_prior(theta))

    def near(self, point: Point, theta: Array, response: Array) -> Point:
        """The point at `theta`, clipped to the bounds, solved from a nearby `point`.

        The solve starts from that point's pixels, extrapolated by `response`, which is dx/dθ.
        """
        theta = np.clip(theta, self.space.lower, self.space.upper)
        return self.at(theta, point.x + (theta - point.theta).astype(response.dtype) @ response)

    def gradient(self, point: Point) -> Array:
        """The gradient of the cost in θ at a point.

        It needs no solve: at a minimum over the pixels, their change with θ does not enter (the
        envelope theorem).
        """
        return self.gradients(point.theta, [point.x])[0]

    def gradients(self, theta: Array, solutions: Sequence[Array], central: bool = True) -> Array:
        """The gradient of the cost at `theta`, with a row for each of the `solutions`.

        Each solution may be the minimum under other weights, as the penalties do not depend on θ.
        Without `central`, the differences are one-sided and cost half as much.
        """
        solver, system = self.solver, self.model.system(theta)
        residuals = [solver.residual(system, x) for x in solutions]
        rises, spans = np.zeros((theta.size, len(solutions))), np.eye(theta.size)
        for i, (above, below), span in self._stencil(theta, system, central):
            spans[i] = span
            for j, (x, residual) in enumerate(zip(solutions, residuals, strict=True)):
                high, low = (
                    residual if s is system else solver.residual(s, x) for s in (above, below)
                )
                rises[i, j] = dot(high - low, residual)
        return np.linalg.solve(spans, rises).T + self._outer_gradient(theta)

    def expand(self, point: Point, rough: bool = False) -> Expansion:
        """The gradient, the Gauss-Newton Hessian and the pixels' response at a point.

        This takes two linear solves for each parameter, along the errors' axes if they are known. A
        `rough` response leaves out the term that comes from the residuals, and so needs only one.
        """
        solver, system = self.solver, self.model.system(point.theta)
        gradient, slopes, turns, spans = self._differences(point, system, turning=not rough)
        unspan = np.linalg.inv(spans)
        prior = np.diag(self.space.prior_sd**-2)
        if (axes := self.axes) is None:  # the pixels will absorb most of each slope
            axes = error_axes(0.01 * unspan @ (slopes @ slopes.T) @ unspan.T + prior)
        slopes, turns = ((axes @ unspan).astype(solver.dtype) @ v for v in (slopes, turns))
        fitted = np.zeros((len(axes), solver.size), solver.dtype)
        for x, slope in zip(fitted, slopes, strict=True):
            downhill = solver.back_project(system, slope)
            solver.add_step(system, x, downhill, self.tolerance / 4)
            slope += solver.residual(system, x) - system.data
        penalties = np.array([solver.penalty(x) for x in fitted])
        hessian = (slopes @ slopes.T + fitted @ penalties.T).astype(float)
        for x, turn in () if rough else zip(fitted, turns, strict=True):
            extra = np.zeros_like(x)
            solver.add_step(system, extra, turn, self.tolerance / 4)
            x += extra
        back = np.linalg.inv(axes)
        hessian = back @ ((hessian + hessian.T) / 2) @ back.T + prior
        return Expansion(gradient, hessian, back.astype(solver.dtype) @ fitted)

    def rigid_curvature(self, point: Point) -> Array:
        """The Gauss-Newton Hessian of the cost, if the pixels could not change with θ."""
        _, changes, _, spans = self._differences(point, self.model.system(point.theta), False)
        slopes = np.linalg.solve(spans, changes.astype(float))
        return slopes @ slopes.T + np.diag(self.space.prior_sd**-2)

    def _differences(
        self, point: Point, system: LinearSystem, turning: bool
    ) -> tuple[Array, Array, Array, Array]:
        """The gradient at a point, and three arrays with a row for each finite difference.

        They hold the change in the residual at fixed pixels, the change in the back-projection of a
        fixed residual (empty unless `turning`), and the step in θ.
        """
        solver, theta = self.solver, point.theta
        residual, spans = solver.residual(system, point.x), np.eye(theta.size)
        slopes = np.zeros((theta.size, residual.size), solver.dtype)
        turns = np.zeros((theta.size, solver.size * turning), solver.dtype)
        for i, ends, span in self._stencil(theta, system):
            spans[i] = span
            for sign, moved in zip((1, -1), ends, strict=True):
                slopes[i] += sign * (solver.residual(moved, point.x) - residual)
                if turning:
                    turns[i] += sign * solver.back_project(moved, moved.project(residual))
        gradient = np.linalg.solve(spans, slopes @ residual.astype(float))
        return gradient + self._outer_gradient(theta), slopes, turns, spans

    def _outer_gradient(self, theta: Array) -> Array:
        """The gradient of the terms that need no solve: the tilt, and minus the log-prior."""
        tilt = self.tilt.gradient(theta) if self.tilt else 0
        return tilt - self.space.log_prior_gradient(theta)

    def _stencil(
        self, theta: Array, system: LinearSystem, central: bool = True
    ) -> Iterator[tuple[int, tuple[LinearSystem, LinearSystem], Array]]:
        """Yield each finite difference's index, the systems at its ends, and its step in θ."""
        space = self.space
        pixel = min(layout.grid.pixel_scale for layout in self.model.layouts.values())
        step = _PARAMETER_STEP * pixel * np.maximum(np.abs(theta), 1)
        shifts = np.diag(step := np.minimum(step, space.prior_sd))
        if self.axes is not None:
            least = _LEAST_AXIS_STEP / np.abs(self.axes / step).max(axis=1, keepdims=True)
            shifts = self.axes * np.maximum(least, _AXIS_STEP)
        for i, shift in enumerate(shifts):
            first, last = (np.clip(theta + s, space.lower, space.upper) for s in (shift, -shift))
            if not central and np.array_equal(first, theta + shift):
                last = theta
            (high, above), (low, below) = self._systems((first, last), theta, system)
            if high[i] == low[i]:  # at a bound, beside lenses that a profile cannot compute
                raise SolveError(f"the model cannot be computed on either side of {space.names[i]}")
            yield i, (above, below), high - low

    def _systems(
        self, ends: tuple[Array, Array], theta: Array, system: LinearSystem
    ) -> list[tuple[Array, LinearSystem]]:
        """The two ends of a difference, each as its θ and its linear system.

        The middle, `theta`, stands in for one end that a profile cannot compute.
        """
        pairs = []
        for end, other in ends, ends[::-1]:
            try:
                pairs.append((end, system if end is theta else self.model.system(end)))
            except SolveError:
                if np.array_equal(pairs[0][0] if pairs else other, theta):
                    raise
                pairs.append((theta, system))
        return pairs
