"""How the noise grows with brightness, measured on the image itself.

A pixel's variance is the sky's times 1 + growth × light, where the light is counted from the sky's
level. Resampling spreads the photons' noise as it does the sky's, so every pattern of pixels has a
variance that grows by this same factor, whatever the correlation. The image is cut into small
patches, and each is expanded in orthogonal polynomials. Light dies away with the degree, and noise
does not. The terms of one degree count as noise where those of the two degrees below show no light.
That choice does not look at the terms that it chooses, and so does not bias them.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage, optimize, special

from slit_hpc.data.noise.sky import without_filler
from slit_hpc.model.arrays import Array

_SIDE = 6  # pixels along the side of a patch
_DEGREES = np.arange(2, 2 * _SIDE - 1)  # of the polynomials; the first two only show the light
_FEWEST_PATCHES = 200
_MOST_PATCHES = 8000  # on the sky, with as many again on the light
_LIT_CHANCE, _OUTLIER_CHANCE = 0.02, 2e-4  # with which noise passes for light, and for a defect
_RIPPLE_CHI2 = 4.0  # the gain in χ² above which ripples are taken to be there
_ROUNDS = 6  # of choosing the terms that are noise, and fitting them
_SMOOTHING_SCALES = 1.0, 2.0, 4.0  # pixels, of the Gaussians that part details from noise
_DETAIL_SIGMAS = 4.0  # above which a detail counts as light
_GROUPS = (0, 0.2), (0.95, 0.98), (0.99, 1)  # quantiles: the sky, the galaxy and its core
_SKY_PERCENTILE = 20  # of the smoothed image, which is taken as the sky's level


def filled(image: Array, valid: Array) -> Array:
    """Return the image with the value of the nearest valid pixel in each pixel that is not."""
    if valid.all():
        return image
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


def light_above_sky(image: Array, noise: Array, valid: Array) -> Array:
    """Return the image less the sky's level, without details that its noise could have made.

    Only the shape of `noise` matters, and a constant that is added to the image changes nothing.
    """
    image = filled(image, valid)
    light, finer = np.zeros(image.shape), image
    for scale in _SMOOTHING_SCALES:
        smooth = ndimage.gaussian_filter(image, scale)
        height = np.abs(finer - smooth) / noise
        scatter = np.percentile(height[valid], 25) / special.ndtri(0.625)
        light += np.where(height > _DETAIL_SIGMAS * scatter, finer - smooth, 0)
        finer = smooth
    return np.maximum(light + finer - np.percentile(finer[valid], _SKY_PERCENTILE), 0)


def split_variance(
    variance: Array, image: Array, light: Array, valid: Array
) -> tuple[Array, float]:
    """Return a map of the variance without its rise on bright pixels, and that rise's growth.

    Maps are made from a model of the light or from the noisy pixels, so both are tried.
    """
    splits = []
    for brightness in light, image.clip(0):
        values, stated = brightness[valid], variance[valid]
        order = np.argsort(values, kind="stable")
        groups = [
            order[int(low * values.size) : math.ceil(high * values.size)] for low, high in _GROUPS
        ]
        levels, rises = (np.array([np.median(a[g]) for g in groups]) for a in (values, stated))
        # A shallow strip across the galaxy rises from the sky too, but no further within it.
        slopes = (rises[2] - rises[:2]) / np.maximum(levels[2] - levels[:2], 1e-150)
        growth = max(slopes[0] if slopes[1] > slopes[0] / 3 else slopes[1], 0) / rises[0]
        flat = variance / np.maximum(1 + growth * (brightness - levels[0]), 0.1)
        low, high = np.percentile(flat[valid], [10, 90])
        splits.append((high / low, flat, float(growth)))
    return min(splits, key=lambda split: split[0])[1:]


@dataclass(frozen=True, eq=False)
class PhotonNoise:
    """The measured growth of the noise. Arrays have a row per patch and a column per degree."""

    growth: float  # the most likely, in the inverse of the image's unit
    power: Array  # the mean square of the terms, over the sky's variance
    light: Array  # the brightness of the pixels that they draw on, in the image's unit
    ripples: Array  # the share of that power which follows the light's slope
    terms: Array  # how many independent terms there are; 0 where light or a defect shows

    def misfit(self, growth: float) -> float:
        """Return by how much χ² is worse for this growth than for the most likely one."""
        return self._chi2(growth) - self._chi2(self.growth)

    def _chi2(self, growth: float) -> float:
        """Return χ² up to a constant, for the best of several strengths of any ripples."""
        values = []
        for strength in np.linspace(0, 1.5, 7) if self.ripples.any() else [0]:
            expected = 1 + growth * self.light + strength * self.ripples
            expected *= _levels(self.power / expected, self.terms)
            values.append(float(np.vdot(self.terms, np.log(expected))))
        return min(values)


def measure_photons(image: Array, sky: Array, light: Array, usable: Array) -> PhotonNoise | None:
    """Measure how the variance grows with light, or return None if the image shows too little.

    `sky` is each pixel's variance without photons, to any scale, and `light` is the image above the
    sky's level. For plain exposures in electrons per second, the growth is 1 / (time × the sky's
    variance).
    """
    rows, columns, area = _patches(light, without_filler(image, np.sqrt(sky), usable))
    if rows.size < _FEWEST_PATCHES:
        return None
    values, variance, brightness, slope = (
        sliding_window_view(a, (_SIDE, _SIDE))[rows, columns].reshape(rows.size, -1)
        for a in (image, sky, light, np.square(np.gradient(light)).sum(axis=0))
    )
    basis, degrees = _polynomials()
    counts = degrees.sum(axis=0)
    mean = degrees / counts  # over the terms of each degree
    terms = (values - values.mean(axis=1, keepdims=True)) @ basis / np.sqrt(variance @ basis**2)
    brightness, slope = (a @ (basis**2 @ mean) for a in (brightness, slope / variance))
    faint = brightness[:, 0] <= np.median(brightness[:, 0])
    scatter = np.median(np.abs(terms[faint]), axis=0) / special.ndtri(0.75)
    if not scatter.min() > 1e-10 * np.median(np.abs(values) / np.sqrt(variance)):
        return None
    terms /= scatter
    tested = degrees[:, 2:].any(axis=1)
    weights = area[:, None] / _SIDE**2 / _redundancy(terms[faint][:, tested])
    return _fit(terms**2 @ mean, brightness, slope, counts, weights)


def _fit(power: Array, light: Array, slope: Array, counts: Array, weights: Array) -> PhotonNoise:
    """Choose the terms that are noise, and fit their power by weighted least squares, in turns.

    Undersampled light, and ripples too faint to be taken out beforehand, have fine detail on a
    steep slope. Where the power grows with the squared `slope`, that part is no photon noise.
    """
    finest = power[:, -3:] @ counts[-3:] / counts[-3:].sum()
    growth, ripples = _rough_growth(finest, light[:, -2], weights[:, 0]), np.zeros(power.shape)
    for _ in range(_ROUNDS):
        expected = 1 + growth * light + ripples
        squares = counts * power / expected
        below = squares[:, :-2] + squares[:, 1:-1]
        is_noise = below < special.chdtri(counts[:-2] + counts[1:-1], _LIT_CHANCE)
        is_noise &= squares[:, 2:] < special.chdtri(counts[2:], _OUTLIER_CHANCE)
        is_noise &= (ripples < 0.8 * expected)[:, 2:]
        terms = np.pad(is_noise, ((0, 0), (2, 0))) * counts * weights
        used = terms > 0
        wanted = power / _levels(power / expected, terms)
        system = np.array([a[used] for a in (np.ones(power.shape), light, slope, wanted)])
        system *= np.sqrt(terms[used] / 2) / expected[used]
        system = linalg.qr(system.T, mode="economic")[1]
        sizes = np.linalg.norm(system[:, :3], axis=0) + 1e-300
        (plain, misfit), (full, least) = (
            optimize.nnls(system[:, :n] / sizes[:n], system[:, 3]) for n in (2, 3)
        )
        sky, photons, rippled = (
            full if misfit**2 - least**2 > _RIPPLE_CHI2 else [*plain, 0]
        ) / sizes
        sky = max(sky, 0.1)
        growth, ripples = float(photons / sky), rippled / sky * slope
    return PhotonNoise(growth, power, light, ripples, terms)


def _levels(power: Array, terms: Array) -> Array:
    """Return the mean power of each degree, weighted by the number of terms in each patch."""
    return np.average(power, 0, terms + 1e-300)


def _patches(light: Array, usable: Array) -> tuple[Array, Array, Array]:
    """Return the first row and column of each usable patch, and the pixels that it stands for.

    Patches overlap. In a large image they are thinned out, the sky's more than the brightest.
    """
    origin = -(_SIDE // 2)
    rows, columns = np.nonzero(
        ndimage.minimum_filter(usable, _SIDE, mode="constant", origin=origin)
    )
    if rows.size <= _MOST_PATCHES:
        return rows, columns, np.ones(rows.size)
    level = light[rows + _SIDE // 2, columns + _SIDE // 2]
    on_grid = (rows + columns) % 2 == 0
    bright = level > np.sort(level[on_grid])[-min(_MOST_PATCHES, on_grid.sum()) // 2]
    step = max(2, int(np.ceil(np.sqrt(rows.size / _MOST_PATCHES))))
    keep = np.where(bright, on_grid, (rows % step == 0) & (columns % step == 0))
    return rows[keep], columns[keep], np.where(bright, 2.0, min(step, _SIDE) ** 2)[keep]


def _polynomials() -> tuple[Array, Array]:
    """Return the orthonormal polynomials on a patch as columns, and a table of their degrees."""
    line = np.linalg.qr(np.vander(np.linspace(-1, 1, _SIDE), increasing=True))[0]
    degree = np.add.outer(np.arange(_SIDE), np.arange(_SIDE)).ravel()
    keep = degree >= _DEGREES[0]
    return np.kron(line, line)[:, keep], degree[keep, None] == _DEGREES


def _redundancy(terms: Array) -> float:
    """Return how many terms of a sky patch make one independent term, by their power's scatter.

    Resampling ties the terms together. The cube root of a χ² variable is nearly Gaussian.
    """
    low, middle, high = np.percentile(np.cbrt(np.mean(terms**2, axis=1)), [15.9, 50, 84.1])
    return max(float(4.5 * terms.shape[1] * ((high - low) / (2 * middle)) ** 2), 1.0)


def _rough_growth(power: Array, light: Array, weights: Array) -> float:
    """Return a first guess at the growth, by least absolute deviations of the power's logarithm."""
    if not (brightest := light.max()) > 0:
        return 0.0
    best = optimize.minimize_scalar(
        lambda rise: (
            weights @ np.abs(np.log(1e-9 + power / (1 + np.expm1(rise) * light / brightest)))
        ),
        bounds=(0, 16),
        options={"xatol": 0.02},
    )
    return float(np.expm1(best.x) / brightest)
