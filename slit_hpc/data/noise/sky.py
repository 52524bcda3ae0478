"""The amplitude and the correlation of the noise, measured where the image is smooth.

The image is cut into small overlapping patches, and a cubic surface is taken out of each, which
removes a galaxy's light along with the sky's level. With P that projection and C the covariance of
a patch, the patches' scatter is P C P on average. That is linear in the coefficients of C, so least
squares gives them free of the bias that subtracting a smoothed image would leave. In a resampled
image some patterns have a thousand times the variance of others, so that fit is then weighted,
which makes it the restricted maximum likelihood.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, sparse, special

from slit_hpc.data.noise.correlation import at_lag, positive_definite
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.noise import NOISE

TOO_BRIGHT = "too little blank sky shows to tell its noise from the lens's light"
_MAX_PATCHES = 6000
_FIRST_PATCHES = 100  # the quietest, from which the measurement starts
_MAX_ROUNDS = 12  # of taking in the patches that agree with the measurement so far
# The standard error of the rms or of a correlation is this over √(number of independent pixels).
_STANDARD_ERROR = 1.3
# Real light lies within this many interquartile ranges below and above an image's quartiles.
_RANGES_BELOW, _RANGES_ABOVE = 100, 1e7


@dataclass(frozen=True, eq=False)
class SkyNoise:
    """The rms of the sky, in units of the noise that was assumed, and its correlation kernel."""

    rms: float
    correlation: Array
    used: Array  # True for the pixels that were measured

    @property
    def pixels(self) -> int:
        """The number of pixels that were measured."""
        return int(self.used.sum())

    @property
    def neighbours(self) -> tuple[float, float]:
        """The correlation with the next column and with the next row."""
        return at_lag(self.correlation, 1, 0), at_lag(self.correlation, 0, 1)

    @property
    def independent(self) -> float:
        """The number of independent pixels that the measured ones are worth."""
        return self.pixels / float(np.sum(self.correlation**2))

    @property
    def margin(self) -> float:
        """How far the rms or a coefficient must be from a model's before the model is wrong."""
        return max(NOISE.sky_tolerance, 3.5 * _STANDARD_ERROR / self.independent**0.5)

    @property
    def is_correlated(self) -> bool:
        """Whether neighbouring pixels share more noise than chance or faint light explains."""
        return max(map(abs, self.neighbours)) > max(
            NOISE.sky_tolerance, 4.7 * _STANDARD_ERROR / self.independent**0.5
        )

    @property
    def may_be_light(self) -> bool:
        """Whether the pixels are so few and so smooth that their noise may be a lens's light."""
        return (
            self.independent < NOISE.min_sky_pixels
            and max(self.neighbours) > NOISE.light_like_correlation
        )

    @property
    def spread(self) -> float:
        """The number of pixels over which resampling has spread the variance of each.

        This is the kernel's sum. The product of its two axes' sums gives that with less scatter.
        """
        middle = len(self.correlation) // 2
        total = self.correlation[middle].sum() * self.correlation[:, middle].sum()
        return max(float(total), 1.0) if self.is_correlated else 1.0

    def is_spread(self, assumed: float = 1.0) -> bool:
        """Whether the rms is below the `assumed` one only because resampling has spread it."""
        ratio = self.rms / assumed
        return ratio < 1 < ratio * np.sqrt(self.correlation.sum()) + self.margin


def measure_sky(image: Array, noise: Array, usable: Array, faint_half: bool = True) -> SkyNoise:
    """Measure the noise of the usable pixels, in units of the map `noise`.

    With `faint_half`, only the fainter half of the image is used, as it is not known to be blank.
    An InputError says that too little sky shows.
    """
    sky = _widest(image, noise, without_filler(image, noise, usable), faint_half)
    if faint_half and sky.may_be_light and sky.rms > 1:  # light can only add to the noise
        raise InputError(TOO_BRIGHT)
    return sky


def _widest(image: Array, noise: Array, usable: Array, faint_half: bool) -> SkyNoise:
    """Measure with the least kernel that holds the correlation, as far as the sky has room."""
    try:
        sky = _measure(image, noise, usable, faint_half, radius=2)
    except InputError:  # smaller patches may fit between the arcs
        return _measure(image, noise, usable, faint_half, radius=1)
    if (
        min(sky.neighbours) > NOISE.resampled_correlation
    ):  # a kernel that is cut short would pass for white noise
        for radius in range(NOISE.max_correlation_radius, 2, -1):
            with suppress(InputError):
                return _measure(image, noise, usable, faint_half, radius)
        return sky
    for radius in range(2, NOISE.max_correlation_radius):
        rim = abs(at_lag(sky.correlation, radius, 0)), abs(at_lag(sky.correlation, 0, radius))
        if max(rim) < sky.margin:
            break
        try:
            sky = _measure(image, noise, usable, faint_half, radius + 1)
        except InputError:
            break
    return sky


def without_filler(image: Array, noise: Array, usable: Array) -> Array:
    """Return the usable pixels, less constant padding and those with a far higher noise."""
    is_filler = ndimage.maximum_filter(image, 3) == ndimage.minimum_filter(image, 3)
    usable = usable & ~ndimage.maximum_filter(is_filler, 3)
    if usable.any():  # a huge noise is a way of masking, and says nothing of the sky
        usable &= noise < 20 * np.percentile(noise[usable], 5)
    return usable


def without_markers(image: Array, noise: Array, valid: Array) -> Array:
    """Return the valid pixels, less those whose value or noise can only mark bad data.

    Such marks as -9999 or 1e30 lie far beyond the quartiles of the pixels that are no padding.
    """
    judged = without_filler(image, noise, valid)
    if not judged.any():
        return valid
    low, high = np.percentile(image[judged], [25, 75])
    usual = np.median(noise[judged])
    width = max(high - low, 1e-9 * abs(high)) or usual
    is_sound = (image > low - _RANGES_BELOW * width) & (image < high + _RANGES_ABOVE * width)
    return (
        valid
        & is_sound
        & (noise < _RANGES_ABOVE**0.5 * usual)
        & (noise > usual / _RANGES_ABOVE**0.5)
    )


def observed_sky(observation: Observation) -> SkyNoise:
    """Measure the sky of a loaded image, in which a pixel without data is a masked zero."""
    has_data = observation.mask | (observation.image != 0)
    return measure_sky(observation.image, observation.noise, has_data)


def disagreements(sky: SkyNoise, correlation: Array | None, least: float = 0.0) -> list[str]:
    """Return a warning, with its remedy, for each way in which the sky contradicts the job."""
    warnings, margin = [], max(sky.margin, least)
    if abs(sky.rms - 1) > margin:
        warnings.append(
            f"the sky's rms is {sky.rms:.3g} times the job's noise. Check the noise's units, or "
            'set data.noise_scale = "sky"'
        )
    assumed = at_lag(correlation, 1, 0), at_lag(correlation, 0, 1)
    if np.abs(np.subtract(sky.neighbours, assumed)).max() > margin:
        warnings.append(
            f"the sky's noise is correlated by {sky.neighbours[0]:.2f} between columns and "
            f"{sky.neighbours[1]:.2f} between rows, but the job assumes {assumed[0]:.2f} and "
            f'{assumed[1]:.2f}, so its error bars will be off. Set data.correlation = "sky"'
        )
    return warnings


def _measure(image: Array, noise: Array, usable: Array, faint_half: bool, radius: int) -> SkyNoise:
    """Measure the sky with a kernel of one radius in pixels.

    The fit starts from the quietest patches and takes in all that agree with it, which leaves out
    arcs and stars.
    """
    patch = _Patch(radius)
    rows, columns = _corners(usable, patch.side)
    values, sigma = (
        sliding_window_view(a, (patch.side, patch.side))[rows, columns].reshape(rows.size, -1)
        for a in (image, noise)
    )
    # The light is smooth but the noise map need not be, so the light goes before the division.
    residuals = (values @ patch.projector / sigma) @ patch.projector
    bending = np.sum((values @ patch.bends) ** 2, axis=1) / np.mean(sigma**2, axis=1)
    power, level = np.sum(residuals**2, axis=1), values.mean(axis=1)
    allowed = level <= np.median(level) if faint_half else np.ones(rows.size, bool)
    # Arcs would pass for noise if judged by one another, so the search grows from the quiet end.
    quiet = np.sort((bending + power)[allowed])[min(_FIRST_PATCHES, allowed.sum() - 1)]
    keep = allowed & (bending + power <= quiet)
    for _ in range(_MAX_ROUNDS):
        kernel = patch.fit(residuals[keep])
        variance = kernel[radius, radius]
        if not variance > 1e-20 * np.mean((values[keep] / sigma[keep]) ** 2):
            raise InputError("the sky shows no noise")
        correlation = positive_definite(kernel / variance)
        covariance = variance * patch.covariance(correlation)
        # The bends are projected out, so a strict cut on them does not bias the rest.
        blank = allowed & (bending < _most_power(patch.bends, covariance, 0.05))
        blank &= power < _most_power(patch.projector, covariance, 5e-4)
        is_settled = np.count_nonzero(blank != keep) <= keep.sum() // 200
        keep = blank
        if is_settled or not keep.any():
            break
    if (
        keep.any()
        and min(at_lag(correlation, 1, 0), at_lag(correlation, 0, 1)) > NOISE.resampled_correlation
    ):
        for _ in range(2):
            kernel = patch.refit(residuals[keep], correlation)
            variance = kernel[radius, radius]
            correlation = positive_definite(kernel / variance)
    used = np.zeros(image.shape, bool)
    used[rows[keep], columns[keep]] = True
    used = ndimage.maximum_filter(used, patch.side, origin=(patch.side - 1) // 2, mode="constant")
    _require(int(used.sum()))
    return SkyNoise(float(np.sqrt(variance)), correlation, used)


class _Patch:
    """The projection and the estimator of a square patch, for kernels of one radius in pixels."""

    def __init__(self, radius: int) -> None:
        self.side, self._width = 3 * radius + 4, 2 * radius + 1
        y, x = np.indices((self.side, self.side)).reshape(2, -1)
        u, v = (x - x.mean()) / self.side, (y - y.mean()) / self.side
        terms = [u**i * v ** (degree - i) for degree in range(4) for i in range(degree + 1)]
        surfaces = np.linalg.qr(np.transpose(terms))[0]
        self.bends = surfaces[:, 3:]  # all but the level and the slopes
        self.projector = np.eye(x.size) - surfaces @ surfaces.T
        # A lag and its opposite share a coefficient, numbered outwards from the kernel's middle.
        dy, dx = y[:, None] - y, x[:, None] - x
        self._lag = np.where(np.maximum(abs(dy), abs(dx)) <= radius, abs(dy * self._width + dx), -1)
        lags = (self._lag == k for k in range(self._width**2 // 2 + 1))
        design = np.array([(self.projector @ lag @ self.projector).ravel() for lag in lags])
        self._estimator = np.linalg.solve(design @ design.T, design)

    def fit(self, residuals: Array) -> Array:
        """Return the covariance kernel that best explains the scatter of projected patches."""
        return self._kernel(self._estimator @ (residuals.T @ residuals / len(residuals)).ravel())

    def refit(self, residuals: Array, correlation: Array) -> Array:
        """Fit the covariance kernel again, weighted by the inverse of an earlier estimate.

        This is one step of Fisher's scoring towards the restricted maximum likelihood.
        """
        projector = self.projector
        inner = projector @ self.covariance(correlation) @ projector
        weight = projector @ np.linalg.solve(inner + np.eye(len(inner)) - projector, projector)
        lags = range(self._width**2 // 2 + 1)
        weighted = np.array([(sparse.csr_array(self._lag == k) @ weight) for k in lags])
        flat = weighted.reshape(len(lags), -1)
        fisher = flat @ weighted.swapaxes(1, 2).reshape(flat.shape).T
        scatter = weight @ (residuals.T @ residuals / len(residuals))
        return self._kernel(np.linalg.solve(fisher, flat @ scatter.T.ravel()))

    def _kernel(self, half: Array) -> Array:
        return np.concatenate([half[:0:-1], half]).reshape(self._width, self._width)

    def covariance(self, kernel: Array) -> Array:
        """Return the covariance that a kernel gives between every two pixels of the patch."""
        return np.append(kernel.ravel()[kernel.size // 2 :], 0)[self._lag]


def _most_power(modes: Array, covariance: Array, chance: float) -> float:
    """Return the power in some modes that noise exceeds with this chance, by a matched χ² law."""
    inner = modes.T @ covariance @ modes
    mean, half_variance = np.trace(inner), np.sum(inner**2)
    return float(special.chdtri(mean**2 / half_variance, chance) * half_variance / mean)


def _corners(usable: Array, side: int) -> tuple[Array, Array]:
    """Return the first row and column of patches that are usable throughout, evenly thinned."""
    whole: Any = np.zeros((0, 0), bool)
    if min(usable.shape) >= side:
        whole = sliding_window_view(usable, side, axis=0).all(axis=-1)
        whole = sliding_window_view(whole, side, axis=1).all(axis=-1)
    step = max(1, int(np.ceil(np.sqrt(whole.sum() / _MAX_PATCHES))))
    rows, columns = np.nonzero(whole[::step, ::step])
    if not rows.size:
        _require(0)
    return rows * step, columns * step


def _require(pixels: int) -> None:
    if pixels < NOISE.min_sky_pixels:
        raise InputError(
            f"found {pixels} pixels of blank sky in patches of 7 x 7, "
            f"but {NOISE.min_sky_pixels} are needed"
        )
