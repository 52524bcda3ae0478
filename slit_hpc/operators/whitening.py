"""The operator W, which turns noise into independent unit Gaussians and drops masked pixels.

    WᵀW = C⁻¹,    χ² = ‖W (y - model)‖²

C is the noise covariance of the fitted pixels. If they are independent, W divides each by its σ,
and χ² is that of Galan et al. (2021), Eqs. 4 and 11.
"""

import copy

import numpy as np
from numpy.typing import DTypeLike

from slit_hpc.errors import InputError
from slit_hpc.kernels.varying_filter import VaryingFilter
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.solver import SOLVER
from slit_hpc.operators.base import Operator
from slit_hpc.operators.marginalisation import Marginalisation


class Whitening(Operator):
    """The operator W for one noise map, mask and noise correlation.

    With correlated noise, each pixel is replaced by the error of its best linear prediction from
    the fitted pixels that lie near it and precede it (Vecchia 1988, J. R. Stat. Soc. B 50, 297).
    That stays right beside masked pixels and edges, where a Fourier filter does not.

    Attributes:
        inverse_noise: 1 / σ in each fitted pixel, and 0 in the others.
        expected_chi2: The mean χ² of pure noise. It is the number of fitted pixels, or less if
            white noise was added to the covariance.
    """

    def __init__(
        self,
        noise: Array,
        mask: Array,
        correlation: Array | None = None,
        dtype: DTypeLike = np.float32,
    ) -> None:
        self.dtype = np.dtype(dtype)
        self.inverse_noise = np.where(mask, 1 / noise, 0).astype(dtype)
        self._patterns: Marginalisation | None = None
        self._filter: VaryingFilter | None = None
        self.expected_chi2 = float(mask.sum())
        self._log_det = -float(np.log(noise[mask], dtype=float).sum())
        if correlation is not None:
            steps, covariance, added = _neighbours(correlation)
            lags, taps = _prediction_filters(mask, steps, covariance)
            self.expected_chi2 -= added * float(np.vdot(taps, taps))
            self._log_det += float(np.log(taps[0, mask.ravel()]).sum())
            self._filter = VaryingFilter(lags, taps.astype(dtype))

    @property
    def log_det(self) -> float:
        """The logarithm of the determinant of W, over the fitted pixels."""
        return self._log_det + (self._patterns.log_det if self._patterns else 0)

    def forward(self, image: Array) -> Array:
        """Whiten an image y, and return W y, with any patterns marginalised."""
        white = self.of_noise(image)
        return (
            self._patterns.forward(white.ravel()).reshape(white.shape) if self._patterns else white
        )

    def adjoint(self, white: Array) -> Array:
        """Return Wᵀ r for a whitened image r."""
        white = np.ascontiguousarray(white, self.dtype)
        if self._patterns:
            white = self._patterns.adjoint(white.ravel()).reshape(white.shape)
        return self._apply(white, True) * self.inverse_noise

    def of_noise(self, image: Array) -> Array:
        """Whiten an image by the pixels' noise alone, without marginalising any pattern."""
        return self._apply(np.multiply(image, self.inverse_noise, dtype=self.dtype), False)

    def marginalising(self, images: Array) -> "Whitening":
        """A copy that marginalises a stack of images, whose amplitudes are unit Gaussians."""
        other, white = copy.copy(self), [self.of_noise(image).ravel() for image in images]
        other._patterns = Marginalisation(np.array(white, float), self.dtype) if white else None
        return other

    def amplitudes(self, residual: Array) -> Array:
        """The most probable amplitude of each marginalised image, in an unwhitened residual."""
        assert self._patterns
        return self._patterns.amplitudes(self.of_noise(residual).ravel())

    def _apply(self, image: Array, transpose: bool) -> Array:
        return self._filter.apply(image, transpose) if self._filter else image


def _neighbours(correlation: Array) -> tuple[Array, Array, float]:
    """The steps to a pixel's neighbours, their covariance, and the white variance added to it.

    Resampled noise has almost no power at some frequencies, and a short filter that followed it
    there would misjudge the noise at the frequencies of the arcs. So such noise gets more
    neighbours, and a floor of white noise.
    """
    steps, covariance = _within(correlation, SOLVER.whitening_radius)
    least = np.linalg.eigvalsh(covariance)[0]
    if least < -0.2:
        raise InputError("the noise correlation is not positive definite, so no noise has it")
    if least >= SOLVER.resampled_eigenvalue:
        return steps, covariance, 0.0
    steps, covariance = _within(correlation, SOLVER.resampled_whitening_radius)
    added = SOLVER.white_noise_floor - float(np.linalg.eigvalsh(covariance)[0])
    return steps, covariance + added * np.eye(len(covariance)), added


def _within(correlation: Array, radius: float) -> tuple[Array, Array]:
    """The steps (down, across) to the earlier pixels within `radius`, and their covariance."""
    r = int(radius)
    down, across = np.mgrid[0 : r + 1, -r : r + 1].reshape(2, -1)
    keep = (np.hypot(down, across) <= radius) & ((down > 0) | (across >= 0))
    down, across = down[keep], across[keep]  # the first is the pixel itself
    padded = np.pad(correlation, 2 * r)
    cy, cx = (n // 2 for n in padded.shape)
    covariance = padded[cy + down[:, None] - down, cx + across[:, None] - across]
    return np.array([down, across]), (covariance + covariance.T) / 2


def _prediction_filters(mask: Array, steps: Array, covariance: Array) -> tuple[Array, Array]:
    """How far back each tap lies in the flat image, and its coefficient at each pixel."""
    (down, across), r = steps, int(steps.max())
    (height, width), framed = mask.shape, np.pad(mask, r)
    pattern = np.zeros(mask.shape, np.int64)  # bit t: tap t is a fitted pixel
    for t, (dy, dx) in enumerate(zip(down, across, strict=True)):
        pattern |= framed[r - dy : r - dy + height, r - dx : r - dx + width].astype(np.int64) << t
    patterns, which = np.unique(pattern * mask, return_inverse=True)
    filters = np.zeros((down.size, patterns.size))
    for n, bits in enumerate(patterns):
        used = np.flatnonzero(bits >> np.arange(down.size) & 1)
        if used.size:
            precision = np.linalg.solve(covariance[np.ix_(used, used)], used == 0)
            filters[used, n] = precision / np.sqrt(precision[0])
    lags = np.clip(down * width + across, 0, mask.size)
    return lags, np.ascontiguousarray(filters[:, which.ravel()])
