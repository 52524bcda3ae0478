"""Measuring what frozen weights leave out: the determinant, and the weights' own change with θ."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.fit.objective import Expansion, Objective, Point, Tilt, error_axes
from slit_hpc.fit.parallel_map import ParallelMap, serial_map
from slit_hpc.inversion.determinant import DRAWS, Determinant
from slit_hpc.inversion.reweighting import WeightedFit
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array
from slit_hpc.model.parameters import ParameterSpace

_TILT_CURVATURE = 0.1  # of the cost's; it keeps a descent where the determinant's slope holds
_SHORTEST_CHORD = 0.3  # σ: no difference is taken along an axis where the bounds leave less
# The least share of Gauss-Newton's curvature that the frozen one may have, and of the frozen one
# that the relaxed one may have.
_LEAST_CURVATURE = 0.1


def determinant_tilt(
    objective: Objective, theta: Array, hessian: Array, seed: int = 0, draws: int = DRAWS
) -> Tilt:
    """The `Tilt` that has the slope of ½ ln det M at `theta`, from `draws` random draws.

    The slope is measured over ±1σ, which steps over the ripples that single rays make.
    """
    model, axes, slopes = objective.model, error_axes(hessian), np.zeros(theta.size)
    if not objective.solver.size:
        return Tilt(theta, slopes, 0 * hessian)
    determinant = Determinant(objective.solver, system := model.system(theta), draws, seed)
    middle = determinant(system)
    for i, low, high in _chords(objective.space, theta, axes):
        # The determinant's estimate curves upwards, so the slope of a chord that a bound has cut
        # short would lead towards that bound. A parabola through two steps avoids this.
        far, near = sorted((low, high), key=abs, reverse=True)
        steps = np.array([far, near if abs(near) > abs(far) / 2 else far / 2])
        with suppress(SolveError):  # as at a lens that a plugin cannot compute
            rises = [determinant(model.system(theta + t * axes[i])) - middle for t in steps]
            slopes[i] = np.linalg.solve(np.c_[steps, steps**2], rises)[0]
    return Tilt(theta, np.linalg.solve(axes, slopes), _TILT_CURVATURE * hessian)


def curvatures(
    objective: Objective,
    best: Point,
    expansion: Expansion,
    valley: Valley,
    relearn: Callable[[Array], WeightedFit],
    parallel_map: ParallelMap = serial_map,
) -> tuple[Array, Array]:
    """The curvature F of the cost under frozen weights, and the relaxed one, R.

    R⁻¹ is the scatter of a best fit whose weights follow the lens (see `sandwich`). Both are (n,
    n), in units of σ along `error_axes`, and leave out the priors.

    They come from differences of gradients at ±1σ, with the weights frozen and with the weights
    learnt anew by `relearn`, as in supplemented EM (Meng & Rubin 1991). The axes bend with the
    valley. Along one that allows no difference, Gauss-Newton's curvature stands in.
    """
    space, axes, response = objective.space, error_axes(expansion.hessian), expansion.response
    plain = Objective(objective.model, objective.solver, objective.tolerance)
    plain.axes = axes
    expected = np.eye(len(axes)) - (axes * space.prior_sd**-2) @ axes.T
    measured = np.array([expected, expected])
    chords = list(_chords(space, best.theta, axes))
    difference = parallel_map(partial(_difference, plain, best, response, valley, relearn))
    for (i, _, _), rows in zip(chords, difference(chords), strict=True):
        if rows is not None:
            measured[:, i] = rows
    light = space.select(["lens_light"])
    measured[:, light] = np.where(light, expected[light], measured[:, :, light].swapaxes(1, 2))
    floor = _LEAST_CURVATURE**2 * np.eye(len(axes))  # for what the priors alone decide
    frozen = held_between(measured[0], expected + floor, _LEAST_CURVATURE, np.inf)
    return frozen, sandwich(frozen, frozen + measured[1] - measured[0])


def _difference(
    plain: Objective,
    best: Point,
    response: Array,
    valley: Valley,
    relearn: Callable[[Array], WeightedFit],
    chord: tuple[int, float, float],
) -> Array | None:
    """The gradient's change per σ along one chord, or None if a solve fails.

    It has a row for the frozen weights and, if there are pixels, one for relearnt weights.
    """
    assert plain.axes is not None
    (i, low, high), axes = chord, plain.axes

    def gradients(step: Array) -> Array:
        point = plain.near(best, valley.bent(valley.straightened(best.theta) + step), response)
        theta = point.theta
        solutions = [point.x, *([relearn(theta).x] if best.x.size else [])]
        # One-sided differences will do, as their error is the same at both ends of the chord.
        slopes = plain.gradients(theta, solutions, central=False)
        return valley.pulled_back(slopes + plain.space.log_prior_gradient(theta), theta) @ axes.T

    try:
        return (gradients(high * axes[i]) - gradients(low * axes[i])) / (high - low)
    except SolveError:
        return None


def sandwich(frozen: Array, relearnt: Array) -> Array:
    """The precision K′ = G K⁻¹ G of a lens that is the best fit under its own weights.

    Noise moves the gradient with the covariance K, `frozen`. The weights follow the lens, so only
    the curvature G, `relearnt`, pulls it back (Godambe 1960). They can only take information away,
    so G is held at or below K.
    """
    pull = held_between(relearnt, frozen, _LEAST_CURVATURE**0.5, 1)
    return pull @ np.linalg.solve(frozen, pull)


def _chords(space: ParameterSpace, theta: Array, axes: Array) -> Iterator[tuple[int, float, float]]:
    """Yield each axis's index and its two ends in σ: -1 and 1, or nearer where a bound is.

    The axes of the lens light are skipped, as they move no mass and so leave the source alone.
    """
    for i in np.flatnonzero(~space.select(["lens_light"])).tolist():
        moves = (axis := axes[i]) != 0
        limits = (np.array([space.lower, space.upper]) - theta)[:, moves] / axis[moves]
        low, high = max(limits.min(axis=0).max(), -1), min(limits.max(axis=0).min(), 1)
        if high - low > _SHORTEST_CHORD:
            yield i, low, high


def held_between(matrix: Array, reference: Array, least: float, most: float) -> Array:
    """The symmetric part of `matrix`, held between `least` and `most` times `reference`.

    The limits hold in every direction. `reference` must be positive definite.
    """
    factor = np.linalg.cholesky(reference)
    inverse = np.linalg.inv(factor)
    values, vectors = np.linalg.eigh(inverse @ (matrix + matrix.T) @ inverse.T / 2)
    return (factor @ vectors * values.clip(least, most)) @ (factor @ vectors).T
