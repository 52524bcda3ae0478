"""The linear problem for one lens, y = H F s + g + B a + noise, and its solution.

s is the pixelated source, g the pixelated lens light, and the columns of B are the images of the
analytic components. Their amplitudes a are eliminated: `whiten` removes whatever B can fit.
"""

from dataclasses import dataclass

import numpy as np

from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.operators.lensing import Lensing

_RIDGE = 1e-9  # on columns of unit norm: keeps nearly equal components from cancelling


class Problem:
    """With P the projection away from W B, χ² = ‖P W (y - H F s - g)‖²."""

    def __init__(
        self, exposure: Exposure, lensing: Lensing | None, columns: Array | None = None
    ) -> None:
        self.exposure = exposure
        self._lensing = lensing
        self.columns = columns  # (k, rows, columns), already convolved with the PSF
        self.white_data = exposure.white_data  # P W y
        self._basis: Array | None = None
        if columns is not None:
            white = np.array([exposure.whitening.forward(c).ravel() for c in columns], float)
            self._mixing = _orthonormaliser(white)
            basis = self._mixing @ white
            data = exposure.white_data.ravel()
            data = data - (basis @ data) @ basis  # in float64: the lens can be very bright
            self.white_data = data.reshape(exposure.shape).astype(exposure.dtype)
            self._basis = basis.astype(exposure.dtype)

    @property
    def lensing(self) -> Lensing:
        """F, which only a wholly analytic model lacks."""
        assert self._lensing is not None
        return self._lensing

    def predict(self, source: Array) -> Array:
        """H F s."""
        return self.exposure.psf.forward(self.lensing.forward(source))

    def back_project(self, image: Array) -> Array:
        """Fᵀ Hᵀ y."""
        return self.lensing.adjoint(self.exposure.psf.adjoint(image))

    def whiten(self, image: Array) -> Array:
        """P W y."""
        return self.project(self.exposure.whitening.forward(image))

    def whiten_adjoint(self, white: Array) -> Array:
        """Wᵀ r, which is the adjoint of `whiten` for an r that is already projected."""
        return self.exposure.whitening.adjoint(white)

    def project(self, white: Array) -> Array:
        """P r."""
        if self._basis is None:
            return white
        return white - ((self._basis @ white.ravel()) @ self._basis).reshape(white.shape)

    def amplitudes(self, pixelated: Array) -> Array:
        """The best a, given the image H F s + g."""
        if self._basis is None:
            return np.empty(0)
        left = self.exposure.whitening.forward(self.exposure.image - pixelated)
        return (self._basis @ left.ravel().astype(float)) @ self._mixing


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver found. `cost` is minus the log-likelihood, up to a constant."""

    source: Array
    lens_light: Array | None  # g, on the cut-down image
    cost: float
    iterations: int


def _orthonormaliser(vectors: Array) -> Array:
    """M such that the rows of M @ vectors are orthonormal, as far as they are independent."""
    gram = vectors @ vectors.T
    norms = np.sqrt(np.diag(gram))
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    factor = np.linalg.cholesky(gram * np.outer(scale, scale) + _RIDGE * np.eye(len(gram)))
    return np.linalg.solve(factor, np.diag(scale))
