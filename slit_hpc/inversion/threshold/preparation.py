"""What the threshold solver freezes at one lens: step sizes, and the noise in starlet space.

The noise levels set λ in Galan et al. (2021), Eq. 7, as in their Sect. 3.3.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from slit_hpc.errors import InputError
from slit_hpc.inversion.blocks import PixelatedLight
from slit_hpc.inversion.system import LinearSystem
from slit_hpc.inversion.threshold.formulations import Analysis, empty_iterate
from slit_hpc.model.arrays import Array
from slit_hpc.model.job_tables import SourceSettings
from slit_hpc.model.settings.solver import SOLVER
from slit_hpc.operators.starlet import local_mean, smooth

# As a share of the mean source pixel's. It bounds the step where hardly a ray lands.
_LEAST_CURVATURE = 0.02
# A pixel's noise level can be measured above this share of the mean pixel's curvature.
_COVERED_CURVATURE = 0.1
_NORM_TOLERANCE = 0.02  # the relative precision of the operator norm that sets the step
_NOISE_DRAWS = 4, 32  # the fewest and the most images of noise that are drawn
_NOISE_PIXELS = 2_000_000  # in all the draws together, so that a large image needs fewer draws


def prepare(
    system: LinearSystem, settings: SourceSettings, lens_light: Callable[[], Array]
) -> dict[str, Array]:
    """The arrays that a `Thresholding` needs, for lenses near that of `system`.

    `lens_light` gives a guess at any pixelated lens light, so that only the departure from that
    guess need be sparse.
    """
    exposure, (source, *lights) = system.exposure, system.blocks.values()
    weight = exposure.psf.adjoint(exposure.whitening.inverse_noise**2).clip(min=0)
    coverage = system.gathered(weight)
    typical = weight.sum(dtype=float) / coverage.size
    state = {
        f"{source.name}.weight": weight,
        f"{source.name}.least_curvature": np.array(_LEAST_CURVATURE * typical),
    }
    covered = {source.name: smooth(smooth(coverage, 0), 1) > _COVERED_CURVATURE * typical}
    default_scales = min(SOLVER.threshold_scales, int(math.log2(min(coverage.shape))))
    scales = {source.name: settings.n_scales or default_scales}
    data = system.data
    for light in lights:
        if not isinstance(light, PixelatedLight):
            raise InputError(f"the threshold solver cannot solve for {light.name}; use the default")
        guess = lens_light()
        covered[light.name], scales[light.name] = exposure.mask, light.prior.n_scales
        state[f"{light.name}.guess"] = np.asarray(guess, exposure.dtype)
        data = data - system.forward({light.name: guess})
    # Broad source light can stand in for any foreground, so beside one it has to be significant.
    has_foreground = bool(lights) or system.rows[0].columns is not None
    first_factor = 1.0
    for name, n_scales in scales.items():
        iterate = empty_iterate(name, system, settings, state, 1.0, n_scales)
        step = 1 / _squared_norm(iterate, system, name)
        multiples = np.full((n_scales, 1, 1), settings.threshold, exposure.dtype)
        multiples[0], multiples[-1] = settings.finest_threshold, settings.threshold * has_foreground
        limits = multiples * _noise_levels(iterate, system, name, covered[name])
        signal = np.abs(iterate.coefficients(_adjoint(system, data, name)))
        ratios = np.divide(signal, limits, out=np.zeros_like(signal), where=limits > 0)
        first_factor = max(first_factor, float(ratios[:-1].max()))
        state[f"{name}.step"], state[f"{name}.limits"] = np.array(step), limits * step
    return {**state, "first_factor": np.array(first_factor)}


def _noise_levels(iterate: Analysis, system: LinearSystem, name: str, covered: Array) -> Array:
    """The rms that noise gives each coefficient in one step, from draws with a fixed seed.

    The draws are whitened noise, so the adjoint brings in any correlation. Pixels that are not
    `covered` by rays get a typical level, as another lens may bring rays to them.
    """
    rng = np.random.default_rng(0)
    draws = int(np.clip(_NOISE_PIXELS // covered.size, *_NOISE_DRAWS))
    power = np.zeros((iterate.starlet.n_scales, *covered.shape), system.dtype)
    for _ in range(draws):
        noise = rng.standard_normal(system.data.size, np.float32)
        power += np.square(iterate.coefficients(_adjoint(system, noise, name)))
    levels = np.sqrt(local_mean(power, wider=1) / draws)
    for level in levels:
        np.maximum(
            level, np.median(level[covered]) if covered.any() else 0, out=level, where=~covered
        )
    return levels


def _adjoint(system: LinearSystem, white: Array, name: str) -> Array:
    return system.adjoint(system.project(white), name)


def _squared_norm(iterate: Analysis, system: LinearSystem, name: str) -> float:
    """The largest eigenvalue of A M Aᵀ by Lanczos iteration, rounded up: 1 over the safe step."""

    def normal(vector: Array) -> Array:
        step = iterate.response(_adjoint(system, vector.astype(system.dtype), name))
        return system.forward({name: step}) + _NORM_TOLERANCE * vector

    size = system.data.size
    start = np.random.default_rng(0).normal(1, 1, size).astype(system.dtype)
    operator = LinearOperator((size, size), normal, dtype=system.dtype)
    options = {"v0": start, "ncv": min(12, size), "tol": _NORM_TOLERANCE}
    return float(eigsh(operator, 1, which="LA", return_eigenvectors=False, **options)[0])
