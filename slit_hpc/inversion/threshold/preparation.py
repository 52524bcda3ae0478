"""What the threshold solver freezes at one lens: step sizes, and the noise in starlet space."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from slit_hpc.inversion.least_squares import LENS_LIGHT, SOURCE
from slit_hpc.inversion.starlet_prior import local_mean
from slit_hpc.inversion.system import Problem
from slit_hpc.inversion.threshold.formulations import Analysis, start_plane
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import SourceSettings
from slit_hpc.operators.starlet import smooth

_SCALES = 6  # of the source, as in the paper
_LEAST_CURVATURE = 0.02  # of the mean source pixel's: bounds the step where hardly a ray lands
_NORM_TOLERANCE = 0.02
_DRAWS = 4, 32  # of noise, fewest and most; a large image has more pixels to average over
_NOISE_PIXELS = 2_000_000

Map = Callable[[Array], Array]


def freeze(
    problem: Problem,
    settings: SourceSettings,
    lens_scales: int | None = None,
    lens_light: Array | None = None,
) -> dict[str, Array]:
    """The state of a `ThresholdSolver` for lenses near that of `problem`.

    With `lens_scales` the lens light is pixelated too, and `lens_light` is a guess at it, from
    which only the departure need be sparse. With no guess and no analytic component, the lens
    takes the arcs' diffuse light.
    """
    exposure = problem.exposure
    weight = exposure.psf.adjoint(exposure.whitening.inverse_noise**2).clip(min=0)
    coverage = problem.lensing.adjoint(weight)
    typical = weight.sum(dtype=float) / coverage.size
    state = {
        "source.weight": weight,
        "source.least_curvature": np.array(_LEAST_CURVATURE * typical),
    }
    seen = {SOURCE: smooth(smooth(coverage, 0), 1) > 0.1 * typical, LENS_LIGHT: exposure.mask}
    scales = {SOURCE: settings.n_scales or min(_SCALES, int(math.log2(min(coverage.shape))))}
    data = problem.white_data
    if lens_scales:
        scales[LENS_LIGHT] = lens_scales
        guess = np.zeros(exposure.shape) if lens_light is None else lens_light
        alone = lens_light is None and problem.columns is None
        state["lens_light.guess"] = np.asarray(guess, exposure.dtype)
        state["lens_light.floor"] = np.array(0.0 if alone else -math.inf)
        data = data - problem.whiten(guess)
    # Broad source light can stand in for any foreground, so beside one it has to be significant.
    free_coarse = LENS_LIGHT not in scales and problem.columns is None
    first_factor = 1.0
    for name, n_scales in scales.items():
        forward, adjoint = _operator(name, problem)
        plane = start_plane(name, problem, settings, state, 1.0, n_scales)
        step = 1 / _squared_norm(plane, forward, adjoint, exposure.shape)
        multiples = np.full((n_scales, 1, 1), settings.threshold, exposure.dtype)
        multiples[0], multiples[-1] = (
            settings.finest_threshold,
            settings.threshold * (not free_coarse),
        )
        limits = multiples * noise_levels(plane, adjoint, exposure.shape, seen[name])
        signal = np.abs(plane.coefficients(adjoint(data)))
        ratios = np.divide(signal, limits, out=np.zeros_like(signal), where=limits > 0)
        first_factor = max(first_factor, float(ratios[:-1].max()))
        state[f"{name}.step"], state[f"{name}.limits"] = np.array(step), limits * step
    return {**state, "first_factor": np.array(first_factor)}


def noise_levels(plane: Analysis, adjoint: Map, shape: tuple[int, int], seen: Array) -> Array:
    """The rms that noise gives each coefficient in one step, from draws with a fixed seed.

    The draws are whitened noise, so `adjoint` brings in any correlation. Pixels that are not
    `seen` get a typical level: another lens may bring rays to them.
    """
    rng = np.random.default_rng(0)
    draws = int(np.clip(_NOISE_PIXELS // seen.size, *_DRAWS))
    power = np.zeros((plane.starlet.n_scales, *seen.shape), plane.starlet.dtype)
    for _ in range(draws):
        power += np.square(plane.coefficients(adjoint(rng.standard_normal(shape, np.float32))))
    levels = np.sqrt(local_mean(power, wider=1) / draws)
    for level in levels:
        np.maximum(level, np.median(level[seen]) if seen.any() else 0, out=level, where=~seen)
    return levels


def _operator(name: str, problem: Problem) -> tuple[Map, Map]:
    """From the plane to the whitened image, and back."""

    def unwhiten(white: Array) -> Array:
        return problem.whiten_adjoint(problem.project(white))

    if name == LENS_LIGHT:
        return problem.whiten, unwhiten
    return (
        lambda source: problem.whiten(problem.predict(source)),
        lambda white: problem.back_project(unwhiten(white)),
    )


def _squared_norm(plane: Analysis, forward: Map, adjoint: Map, shape: tuple[int, int]) -> float:
    """The largest eigenvalue of A M Aᵀ by Lanczos iteration, rounded up: 1 over the safe step."""

    def normal(vector: Array) -> Array:
        white = vector.reshape(shape).astype(plane.starlet.dtype)
        return forward(plane.response(adjoint(white))).ravel() + _NORM_TOLERANCE * vector

    size = shape[0] * shape[1]
    start = np.random.default_rng(0).normal(1, 1, size).astype(plane.starlet.dtype)
    operator = LinearOperator((size, size), normal, dtype=plane.starlet.dtype)
    options = {"v0": start, "ncv": min(12, size), "tol": _NORM_TOLERANCE}
    return float(eigsh(operator, 1, which="LA", return_eigenvectors=False, **options)[0])
