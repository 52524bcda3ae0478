"""Bringing the bands of one lens into line, by the light that they share.

Two bands are blurred alike and split into detail of a few sizes. Within a small patch they show one
object, and so differ by a factor, its colour, and by noise. With both left free in each patch, a
shift has the log-likelihood

    ln L = -½ Σ n ln(1 - r²)

where r is the two bands' correlation in a patch of n independent values. Galaxies, arcs, stars and
a quasar's images thus all count, each in its own colour, and what only one band shows counts for
nothing. The images are resampled for this alone: the fit applies an offset by moving its rays.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from slit_hpc.inversion.exposure import Exposure, Exposures
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import DATA_GROUP, OFFSET_KEYS
from slit_hpc.model.grid import PixelGrid, Point
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.alignment import ALIGNMENT
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.cosmic_rays import sharp_pixels
from slit_hpc.search.look import Hints
from slit_hpc.search.view import cut, radii, smoothed

_FWHM = 2.355  # of a Gaussian, in its σ
_LEAST_BLUR = 0.8  # pixels: the σ that lets an image be resampled without aliasing
_FIELD_PIXELS = 20  # of the coarsest band, that are compared on each side of the lens at least
_MOST_PIXELS = 128  # along a side of the grid on which two bands are compared
_MOST_TRIALS = 12  # shifts that are tried on each side of none
_MOST_PEAKS = 5  # of ln L that are climbed: a galaxy may match itself, and each of four images
_BLURS = 1, 2, 4, 8  # the σ, in that grid's pixels, between which the detail of each size lies
_PATCH = 2.0  # the σ of a patch, over that of its detail
_SKY_LEVEL = 3.0  # σ of the noise, above which a whole picture is compressed
_COVERED = 0.6, 0.9  # the shares of data around a pixel between which its detail comes to count
_OFFSET_RANGE = 4  # sd of an offset's prior, within which it is sought


class Placing(NamedTuple):
    """The shift that brings one band into line, in arcseconds, and how it was measured."""

    shift: Point = 0.0, 0.0
    error: float | None = None  # arcseconds along each axis, if it is known
    source: str = ""  # what it was measured from. Empty if nothing was


class _Band(NamedTuple):
    """An observation, and its image with all that may be a cosmic ray painted over."""

    observation: Observation
    clean: Array

    @classmethod
    def of(cls, observation: Observation) -> "_Band":
        image, hits = observation.image, ndimage.binary_dilation(sharp_pixels(observation))
        if not (sound := observation.mask & ~hits).any():
            return cls(observation, image)
        return cls(observation, np.where(hits, smoothed(image, sound, 1.5), image))


def register(observations: Sequence[Observation], hints: Hints) -> tuple[list[Placing], int]:
    """Each band's shift onto the first, and the index of the band that shows the lens best."""
    if len(observations) == 1:
        return [Placing()], 0
    centre = hints.centre or observations[0].grid.centre
    coarsest = max(observation.grid.pixel_scale for observation in observations)
    radius = max(SEARCH.field_radius, 1.5 * (hints.theta_E or 0), _FIELD_PIXELS * coarsest)
    bands = [_Band.of(cut(observation, centre, radius)[0]) for observation in observations]
    merits = [_merit(band, centre, hints.lens_light is not False) for band in bands]
    lead = merits.index(max(merits))
    onto_lead = [
        Placing() if i == lead else _placing(bands[lead], band, ALIGNMENT.largest_shift)
        for i, band in enumerate(bands)
    ]
    (x, y), error, _ = first = onto_lead[0]
    onto_lead[lead] = first._replace(shift=(0.0, 0.0))
    moved = (
        Placing((p.shift[0] - x, p.shift[1] - y), p.error and max(p.error, error or 0), p.source)
        for p in onto_lead[1:]
    )
    # A band that could not be measured stays where it was said to be, as the first does.
    return [Placing(), *(placing if placing.source else Placing() for placing in moved)], lead


def aligned(space: ParameterSpace, exposures: Exposures) -> Array:
    """The job's starting θ, with each free offset set where that band best matches the first."""
    theta = space.start.copy()
    if not space.select([DATA_GROUP]).any():
        return theta

    def band(exposure: Exposure) -> _Band:
        whole, shift = exposure.observation, space.values(theta, exposure.name).shift
        pixels = whole.image[exposure.window], exposure.noise, exposure.mask
        grid = exposure.grid.shifted(shift)
        return _Band.of(Observation(grid, *pixels, whole.psf, whole.correlation))

    first = band(exposures[0])
    for exposure in exposures[1:]:
        names = (f"{exposure.name}.{key}" for key in OFFSET_KEYS)
        free = {axis: space.names.index(n) for axis, n in enumerate(names) if n in space.names}
        if free:
            reach = _OFFSET_RANGE * space.prior_sd[list(free.values())].max()
            step = _placing(first, band(exposure), reach).shift
            for axis, index in free.items():
                theta[index] += step[axis]
    return np.clip(theta, space.lower, space.upper)


def _merit(band: _Band, centre: Point, may_have_galaxy: bool) -> tuple[float, float]:
    """How well a band shows the lens galaxy, if at all, and how well it shows any light.

    Each is a significance over the PSF's width. The galaxy's is of the median around `centre`,
    which arcs and a quasar's images hardly raise.
    """
    observation = band.observation
    if not (mask := observation.mask).any():
        return -math.inf, -math.inf
    light = (band.clean - np.median(band.clean[mask])) / _noise_in_a_square_arcsecond(observation)
    core = mask & (radii(observation.grid, centre) < ALIGNMENT.largest_shift)
    galaxy = float(np.median(light[core])) if may_have_galaxy and core.any() else 0.0
    galaxy *= galaxy > SEARCH.galaxy_detection
    return galaxy / psf_width(observation), float(light[mask].mean()) / psf_width(observation)


def _noise_in_a_square_arcsecond(observation: Observation) -> float:
    """The error of the sky's mean pixel over that area."""
    shared = 1.0 if observation.correlation is None else max(observation.correlation.sum(), 1.0)
    noise = np.median(observation.noise[observation.mask])
    return float(noise * math.sqrt(shared) * observation.grid.pixel_scale)


def _placing(fixed: _Band, moving: _Band, reach: float) -> Placing:
    """The shift of up to about `reach` arcseconds that lays the light of `moving` on `fixed`.

    A blue arc can match a red galaxy as well as the galaxy's own faint light does. So the likeness
    of the whole pictures decides between rival matches, and a long shift needs a high likeness.
    """
    if not (fixed.observation.mask.any() and moving.observation.mask.any()):
        return Placing()
    pair = _Pair(fixed, moving, reach)
    gains, likeness = {}, {}
    for shift, gain in _matches(pair, reach):
        likeness[shift] = pair.likeness(shift)
        if math.hypot(*shift) <= ALIGNMENT.safe_shift or likeness[shift] > ALIGNMENT.least_likeness:
            gains[shift] = gain
    if not gains:
        return Placing()
    rivals = (s for s in gains if gains[s] >= ALIGNMENT.rival_evidence * max(gains.values()))
    likest = max(rivals, key=likeness.__getitem__)
    same_objects = (s for s in gains if math.dist(s, likest) < ALIGNMENT.safe_shift)
    best = max(same_objects, key=gains.__getitem__)
    pixel = max(band.observation.grid.pixel_scale for band in (fixed, moving))
    error = max(pair.error(best), ALIGNMENT.least_error, ALIGNMENT.least_error_in_pixels * pixel)
    return Placing(best, error, "the light that the images share")


def _matches(pair: "_Pair", reach: float) -> Iterator[tuple[Point, float]]:
    """Yield the shifts at the highest peaks of ln L, each with its gain over the median trial."""
    step = 2 * pair.pixel
    lags = step * np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)
    trials = np.stack(np.meshgrid(lags, lags), axis=-1)
    tried = np.linalg.norm(trials, axis=-1) <= max(reach, step)
    scores = np.full(tried.shape, -np.inf)
    scores[tried] = [pair.log_likelihood(trial, raw_too=False) for trial in trials[tried]]
    level = np.median(scores[tried])
    # A peak may lie between the trials, and be twice as high as they show.
    peaks = scores == ndimage.maximum_filter(scores, 3)
    peaks &= scores > level + ALIGNMENT.least_evidence / 2
    starts = trials[peaks][np.argsort(-scores[peaks])[:_MOST_PEAKS]]
    for start in np.unique([*starts, (0, 0)], axis=0):  # as a WCS is most often right
        shift = pair.peak_near(start)
        gain = pair.log_likelihood(shift, raw_too=False) - level
        if gain > ALIGNMENT.least_evidence and math.hypot(*shift) <= reach + step:
            yield shift, float(gain)


class _Pair:
    """Two bands on one grid, of which the second can be moved. Shifts are in arcseconds."""

    def __init__(self, fixed: _Band, moving: _Band, reach: float) -> None:
        observations = fixed.observation, moving.observation
        x, y = (c[fixed.observation.mask] for c in fixed.observation.grid.coordinates())
        side = float(max(np.ptp(x), np.ptp(y))) + 2 * reach
        blurs = (
            math.hypot(psf_width(o) / _FWHM, _LEAST_BLUR * o.grid.pixel_scale) for o in observations
        )
        self.pixel = max(*blurs, side / _MOST_PIXELS, reach / (2 * _MOST_TRIALS))
        count = fft.next_fast_len(math.ceil(side / self.pixel) + 1, real=True)
        middle = (x.min() + x.max()) / 2, (y.min() + y.max()) / 2
        grid = PixelGrid.square((count, count), self.pixel, middle)
        self._fixed, self._spectra = _layers(fixed, grid), fft.rfft2(_layers(moving, grid))
        self._waves = [-2j * np.pi * f(count, self.pixel) for f in (fft.rfftfreq, fft.fftfreq)]
        self._patches = [_patches(count, _PATCH * blur) for blur in _BLURS[:-1]]

    def log_likelihood(self, shift: Array | Point, raw_too: bool = True) -> float:
        """The ln L of a shift, to a constant.

        A nucleus or a quasar's image can be as sharp as a cosmic ray. So with `raw_too`, a patch
        that matches better with nothing painted over is taken that way. That is for the last steps
        alone, as among many shifts some would lay one band's cosmic rays on the other's.
        """
        layers, total = slice(None if raw_too else -1), 0.0
        for size, patch in enumerate(self._patches):
            fixed = self._fixed[layers, size]
            moved = self._moved(self._spectra[layers, size], shift)
            a, b = fixed[1:] * moved[0], moved[1:] * fixed[0]
            ab, aa, bb = patch @ np.array([a * b, a * a, b * b]) @ patch.T
            # The noise's variance is added, so that blank sky matches nothing by chance.
            r = (ab / np.sqrt((aa + 1) * (bb + 1))).max(axis=0).clip(0)
            total += np.log1p(-np.square(ALIGNMENT.best_correlation * r)).sum(dtype=float)
        return -0.5 * _PATCH**2 * total  # a patch holds that square of independent values

    def peak_near(self, start: Array) -> Point:
        """The likeliest shift in the surroundings of `start`."""
        simplex = start + self.pixel * np.array([[0, 0], [0.7, 0], [0, 0.7]])
        options = {"initial_simplex": simplex, "xatol": 0.01 * self.pixel, "fatol": np.inf}
        x, y = optimize.minimize(
            lambda shift: -self.log_likelihood(shift), start, method="Nelder-Mead", options=options
        ).x.tolist()
        return x, y

    def error(self, peak: Point) -> float:
        """The error of the likeliest shift in its worst direction, from the curvature of ln L."""
        angles = np.arange(4) * np.pi / 4
        steps = self.pixel / 2 * np.c_[np.cos(angles), np.sin(angles)]
        beside = max(self.log_likelihood(peak + s) + self.log_likelihood(peak - s) for s in steps)
        fall = 2 * self.log_likelihood(peak) - beside
        return min(self.pixel / 2 / math.sqrt(max(fall, 1e-6)), ALIGNMENT.largest_shift)

    def likeness(self, shift: Array | Point) -> float:
        """The correlation of the two whole pictures, on a scale on which faint light counts too."""
        fixed, moved = self._fixed[:2, -1], self._moved(self._spectra[:2, -1], shift)
        weight = (fixed[0] * moved[0]).clip(0).ravel()
        if not weight.sum() > 1:
            return 0.0
        (aa, ab), (_, bb) = np.cov(fixed[1].ravel(), moved[1].ravel(), aweights=weight, ddof=0)
        # Less the noise's share of each variance, but not so much that noise would be magnified.
        aa, bb = (max(variance - _SKY_LEVEL**-2, variance / 2, 1e-12) for variance in (aa, bb))
        return float(ab / math.sqrt(aa * bb))

    def _moved(self, spectra: Array, shift: Array | Point) -> Array:
        across, down = (np.exp(w * s) for w, s in zip(self._waves, shift, strict=True))
        phase = np.outer(down, across).astype(spectra.dtype)
        return fft.irfft2(spectra * phase, self._fixed.shape[-2:])


def _layers(band: _Band, grid: PixelGrid) -> Array:
    """A band on `grid`, blurred to a σ of one of its pixels, as (3, sizes + 1, rows, columns).

    The first axis holds a weight from 0 to 1, the clean image and the raw one. The second holds the
    detail of each size, in units of its noise and times the weight, and then the whole picture.
    """
    observation, own = band.observation, band.observation.grid
    blur = math.sqrt(grid.pixel_scale**2 - (psf_width(observation) / _FWHM) ** 2)
    # A PSF whose core lies off its middle displaces the whole image.
    core = np.subtract(
        ndimage.center_of_mass(observation.psf**2), np.array(observation.psf.shape) // 2
    )
    places = np.array(own.to_pixel(*grid.coordinates())[::-1]) + core[:, None, None]
    sky = np.median(band.clean[observation.mask])
    sums = [
        ndimage.map_coordinates(
            ndimage.gaussian_filter(
                image * observation.mask, blur / own.pixel_scale, mode="constant"
            ),
            places,
        )
        for image in (np.ones(own.shape), band.clean - sky, observation.image - sky)
    ]
    levels = []
    for size in _BLURS:
        cover, *lights = ndimage.gaussian_filter(
            sums, math.sqrt(size**2 - 1), mode="constant", axes=(1, 2)
        )
        levels.append(np.array([cover, *(lights / np.maximum(cover, 0.01))]))

    def noise(size: int) -> float:
        width = math.sqrt(blur**2 + (size**2 - 1) * grid.pixel_scale**2)
        return _noise_in_a_square_arcsecond(observation) / (2 * math.sqrt(math.pi) * width)

    def weight(cover: Array) -> Array:
        return np.interp(cover, _COVERED, (0, 1))

    layers = []
    for size, (fine, coarse) in zip(_BLURS, pairwise(levels), strict=False):
        share = weight(coarse[0]) * sums[0].clip(0, 1)
        layers.append([share, *(share * (fine - coarse)[1:] / noise(size))])
    significant = levels[1][1:] / (_SKY_LEVEL * noise(_BLURS[1]))
    layers.append([weight(levels[1][0]), *np.arcsinh(significant)])
    return np.array(layers, np.float32).swapaxes(0, 1)


def _patches(count: int, width: float) -> Array:
    """A matrix whose rows take Gaussian means of σ `width`, 2σ apart, along `count` pixels."""
    distances = np.arange(count) - np.arange(0, count, 2 * width)[:, None]
    bells = np.exp(-0.5 * (distances / width) ** 2) * (np.abs(distances) < 4 * width)
    return (bells / (math.sqrt(2 * math.pi) * width)).astype(np.float32)
