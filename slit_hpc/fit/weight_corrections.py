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

_STEADYING = 0.1  # of the cost's curvature: keeps a descent where the determinant's slope holds
_SHORTEST = 0.3  # σ, of a difference between two bounds
_FLATTEST = 0.1  # of Gauss-Newton's curvature, and of the frozen one


def determinant_tilt(
    objective: Objective, theta: Array, hessian: Array, seed: int = 0, draws: int = DRAWS
) -> Tilt:
    """The slope of ½ ln det M over ±1σ, which steps over the ripples that single rays make."""
    model, axes, slopes = objective.model, error_axes(hessian), np.zeros(theta.size)
    if not objective.solver.size:
        return Tilt(theta, slopes, 0 * hessian)
    determinant = Determinant(objective.solver, system := model.system(theta), draws, seed)
    middle = determinant(system)
    for i, low, high in _chords(objective.space, theta, axes):
        # Its stand-in curves upwards, so the slope of a lopsided chord would lead to the bound.
        far, near = sorted((low, high), key=abs, reverse=True)
        steps = np.array([far, near if abs(near) > abs(far) / 2 else far / 2])
        with suppress(SolveError):  # as at a lens that a plugin cannot compute
            rises = [determinant(model.system(theta + t * axes[i])) - middle for t in steps]
            slopes[i] = np.linalg.solve(np.c_[steps, steps**2], rises)[0]
    return Tilt(theta, np.linalg.solve(axes, slopes), _STEADYING * hessian)


def curvatures(
    objective: Objective,
    best: Point,
    expansion: Expansion,
    valley: Valley,
    relearn: Callable[[Array], WeightedFit],
    parallel_map: ParallelMap = serial_map,
) -> tuple[Array, Array]:
    """Of the cost under frozen weights, and that which the best fit's scatter calls for.

    Both come from differences of gradients at ±1σ along `error_axes`, as in supplemented EM (Meng &
    Rubin 1991). The axes bend with the valley. Along one that allows no difference, Gauss-Newton's
    curvature stands in.
    """
    space, axes, response = objective.space, error_axes(expansion.hessian), expansion.response
    plain = Objective(objective.model, objective.solver, objective.tolerance)
    plain.axes = axes
    expected = np.eye(len(axes)) - (axes * space.prior_sd**-2) @ axes.T
    measured = np.array([expected, expected])
    chords = list(_chords(space, best.theta, axes))
    difference = parallel_map(partial(_difference, plain, best, response, valley, relearn))
    for (i, _, _), found in zip(chords, difference(chords), strict=True):
        if found is not None:
            measured[:, i] = found
    light = space.select(["lens_light"])
    measured[:, light] = np.where(light, expected[light], measured[:, :, light].swapaxes(1, 2))
    floor = _FLATTEST**2 * np.eye(len(axes))  # for what the priors alone decide
    frozen = held_between(measured[0], expected + floor, _FLATTEST, np.inf)
    return frozen, sandwich(frozen, frozen + measured[1] - measured[0])


def _difference(
    plain: Objective,
    best: Point,
    response: Array,
    valley: Valley,
    relearn: Callable[[Array], WeightedFit],
    chord: tuple[int, float, float],
) -> Array | None:
    """Of the gradients along one axis, under frozen and relearnt weights. None if a solve fails."""
    assert plain.axes is not None
    (i, low, high), axes = chord, plain.axes

    def gradients(step: Array) -> Array:
        point = plain.near(best, valley.bent(valley.straightened(best.theta) + step), response)
        theta = point.theta
        solutions = [point.x, *([relearn(theta).x] if best.x.size else [])]
        found = plain.gradients(theta, solutions, central=False)  # whose error both ends share
        return valley.pulled_back(found + plain.space.log_prior_gradient(theta), theta) @ axes.T

    try:
        return (gradients(high * axes[i]) - gradients(low * axes[i])) / (high - low)
    except SolveError:
        return None


def sandwich(frozen: Array, relearnt: Array) -> Array:
    """The precision of a lens that is the best fit under its own weights (Godambe 1960).

    Noise moves the gradient with the covariance `frozen`. The weights follow the lens, so only the
    curvature `relearnt` pulls it back. They can only take information away.
    """
    pull = held_between(relearnt, frozen, _FLATTEST**0.5, 1)
    return pull @ np.linalg.solve(frozen, pull)


def _chords(space: ParameterSpace, theta: Array, axes: Array) -> Iterator[tuple[int, float, float]]:
    """Each axis's ends at ∓1σ, or at the bounds, and the σ between them.

    The axes of the lens light move no mass, and so leave the source alone.
    """
    for i in np.flatnonzero(~space.select(["lens_light"])).tolist():
        moves = (axis := axes[i]) != 0
        limits = (np.array([space.lower, space.upper]) - theta)[:, moves] / axis[moves]
        low, high = max(limits.min(axis=0).max(), -1), min(limits.max(axis=0).min(), 1)
        if high - low > _SHORTEST:
            yield i, low, high


def held_between(matrix: Array, reference: Array, least: float, most: float) -> Array:
    """The symmetric part, held between two multiples of `reference` in every direction."""
    factor = np.linalg.cholesky(reference)
    inverse = np.linalg.inv(factor)
    values, vectors = np.linalg.eigh(inverse @ (matrix + matrix.T) @ inverse.T / 2)
    return (factor @ vectors * values.clip(least, most)) @ (factor @ vectors).T
