"""The convolution H with the point-spread function h (Galan et al. 2021, Eq. 2).

    (H x)_p = Σ_q h_{p - q} x_q

The image is taken as zero beyond its edges, and the sum is done by FFT.
"""

import numpy as np
from numpy.typing import DTypeLike

from slit_hpc.kernels.fourier import fast_length
from slit_hpc.kernels.fourier_filter import FourierFilter
from slit_hpc.model.arrays import Array
from slit_hpc.operators.base import Operator


class Convolution(Operator):
    """The operator H for images of one shape. The PSF is odd-sized and centred."""

    def __init__(self, psf: Array, shape: tuple[int, int], dtype: DTypeLike = np.float32) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        # Offsets beyond the image's size connect no two pixels.
        reach = [min(k // 2, n - 1) for k, n in zip(psf.shape, shape, strict=True)]
        (cy, cx), (ry, rx) = (k // 2 for k in psf.shape), reach
        self.fft_shape = tuple(fast_length(n + r) for n, r in zip(shape, reach, strict=True))
        padded = np.zeros(self.fft_shape, dtype)
        padded[: 2 * ry + 1, : 2 * rx + 1] = psf[cy - ry : cy + ry + 1, cx - rx : cx + rx + 1]
        self._filter = FourierFilter(np.roll(padded, (-ry, -rx), (0, 1)), shape)

    def forward(self, image: Array) -> Array:
        """Convolve an image, or a stack of images, with the PSF, and return H x."""
        return self._filter.apply(image)

    def adjoint(self, image: Array) -> Array:
        """Correlate an image, or a stack of images, with the PSF, and return Hᵀ y."""
        return self._filter.apply(image, adjoint=True)
