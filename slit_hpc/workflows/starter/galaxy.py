"""A smooth elliptical galaxy, fitted to an image that also holds arcs."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation
from slit_hpc.profiles.light import multi_gaussian_ellipse

_GAUSSIANS = 14
_ROUNDS = 6
_MODEL_ERROR = 0.02  # of the light: real galaxies are not elliptical to better than this


@dataclass(frozen=True, eq=False)
class Galaxy:
    """Concentric Gaussians with one shape and positive fluxes, which cannot imitate a ring."""

    centre: tuple[float, float]
    ellipticity: tuple[float, float]
    light: Array  # with the PSF and without the sky
    sky: float


def significance(image: Array, noise: Array, mask: Array, width: float = 1.5) -> Array:
    """The smoothed image in units of its own scatter, taken from the side that arcs leave alone."""
    smooth = ndimage.gaussian_filter(np.where(mask, image / noise, 0), width)
    low, middle = np.percentile(smooth[mask], [5, 30])
    return smooth / max((middle - low) / 1.12, 1 / (2 * np.sqrt(np.pi) * width))


def core_radius(seen: Observation) -> float:
    """Arcseconds within which a galaxy's misfit is the PSF's doing, and no lensed image."""
    fwhm = 2 * np.sqrt(np.sum(seen.psf > seen.psf.max() / 2) / np.pi)
    return float(max(1.5 * fwhm, 3) * seen.grid.pixel_scale)


def fit_galaxy(seen: Observation, centre: tuple[float, float]) -> Galaxy:
    """Fit from a first centre, leaving out in each round what stands above the last fit."""
    x, y = (c.ravel() for c in seen.grid.coordinates())
    pixel, shape = seen.grid.pixel_scale, seen.grid.shape
    padded = [
        fft.next_fast_len(n + k // 2, True) for n, k in zip(shape, seen.psf.shape, strict=True)
    ]
    transfer = fft.rfft2(seen.psf, padded)
    window = tuple(slice(k // 2, k // 2 + n) for n, k in zip(shape, seen.psf.shape, strict=True))

    def solve(p: Array, weight: Array) -> tuple[Array, float]:
        rows = multi_gaussian_ellipse(x, y, _GAUSSIANS, pixel / 2, pixel * max(shape) / 2, *p)
        rows = fft.irfft2(fft.rfft2(rows.reshape(-1, *shape), padded) * transfer, padded)
        rows = rows[:, *window].reshape(_GAUSSIANS, -1)
        design = (np.vstack([rows, np.ones(x.size), -np.ones(x.size)]) * weight.ravel()).T
        norms = np.linalg.norm(design, axis=0) + 1e-300
        target = (seen.image * weight).ravel()
        amplitudes = optimize.nnls(design / norms, target, maxiter=1000)[0] / norms
        return (amplitudes[:-2] @ rows).reshape(shape), float(amplitudes[-2] - amplitudes[-1])

    def misfit(p: Array, weight: Array) -> Array:
        light, sky = solve(p, weight)
        return ((seen.image - light - sky) * weight).ravel()

    p = np.array([0.0, 0.0, *centre])
    reach = np.array([0.5, 0.5, 4 * pixel, 4 * pixel])
    bounds = p - reach, p + reach
    noise = np.hypot(seen.noise, _MODEL_ERROR * (seen.image - np.median(seen.image)))
    weight = seen.mask / noise
    core = (np.hypot(x - centre[0], y - centre[1]) < core_radius(seen)).reshape(shape)
    for round_ in range(_ROUNDS):
        if round_ >= 2:  # the shape waits until the brightest arcs are out
            step = optimize.least_squares(misfit, p, bounds=bounds, args=(weight,), max_nfev=3)
            p = step.x
        light, sky = solve(p, weight)
        arcs = significance(seen.image - light - sky, noise, seen.mask) > 3
        weight = seen.mask / noise * np.where(ndimage.binary_dilation(arcs) & ~core, 0.03, 1)
    return Galaxy((float(p[2]), float(p[3])), (float(p[0]), float(p[1])), light, sky)
