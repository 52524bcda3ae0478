"""The operator H: the telescope blurs the sky, and then the camera's pixels bin it.

    (H x)_p = Σ_{subpixels q} h(p - q) x_q

h comes from the effective PSF (Anderson & King 2000), which is what a pixel records of a star at
each offset. An observation without one has a single subpixel to a pixel, and h is its plain PSF.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, EffectivePsf, Observation
from slit_hpc.operators.base import Operator
from slit_hpc.operators.psf import Convolution
from slit_hpc.operators.rays import Rays


class Optics(Operator):
    """The operator H for an observation's PSF, onto the pixels of `grid`.

    It acts on a sky: an array of the mean brightness over each subpixel, in flux per pixel area.

    Attributes:
        subpixels: The number of subpixels along each side of a pixel.
        grid: The grid of the subpixels.
    """

    def __init__(
        self, observation: Observation, grid: PixelGrid, dtype: DTypeLike = np.float32
    ) -> None:
        effective, (rows, columns) = observation.effective_psf, grid.shape
        k = self.subpixels = effective.subpixels if effective else 1
        self.grid = replace(grid, shape=(k * rows, k * columns), matrix=grid.matrix / k)
        kernel = _subpixel_kernel(effective) if effective else observation.psf
        self._blur = Convolution(kernel, self.grid.shape, dtype)

    def forward(self, sky: Array) -> Array:
        """Blur and bin a sky, or a stack of skies, and return the image H x."""
        blurred, k = self._blur.forward(sky), self.subpixels
        return blurred if k == 1 else blurred[..., ::k, ::k].copy()

    def adjoint(self, image: Array) -> Array:
        """Return Hᵀ y on the subpixels, for an image y on whole pixels."""
        if (k := self.subpixels) == 1:
            return self._blur.adjoint(image)
        spaced = np.zeros(self.grid.shape, self._blur.dtype)
        spaced[::k, ::k] = image
        return self._blur.adjoint(spaced)

    def rays(self, per_side: Array) -> Rays:
        """Rays through each subpixel, with at least `per_side` along the side of each pixel."""
        return Rays.regular(self.grid, self.repeated(-(-per_side.astype(int) // self.subpixels)))

    def repeated(self, image: Array) -> Array:
        """Copy each pixel's value to all of its subpixels."""
        k = self.subpixels
        return image if k == 1 else image.repeat(k, axis=0).repeat(k, axis=1)

    def shared(self, image: Array) -> Array:
        """Divide each pixel's value among its subpixels. This is the transpose of `binned`."""
        return image if self.subpixels == 1 else self.repeated(image / self.subpixels**2)

    def binned(self, sky: Array) -> Array:
        """Average a sky, or a stack of skies, over each pixel, without the PSF."""
        k, (*stack, rows, _) = self.subpixels, sky.shape
        return sky if k == 1 else sky.reshape(*stack, rows // k, k, -1, k).mean(axis=(-3, -1))


def _subpixel_kernel(psf: EffectivePsf) -> Array:
    """The light that each pixel gets from each subpixel, counted from the pixel's first one.

    A subpixel's mean is the sky smoothed over that subpixel, so the kernel is sharpened by as much.
    """
    k, step = psf.subpixels, EFFECTIVE_SAMPLING // psf.subpixels
    reach = step + EFFECTIVE_SAMPLING
    kernel = np.pad(psf.values, reach)
    for _ in range(2):
        middle = len(kernel) // 2
        offsets = np.arange(-(middle // step) + 1, middle // step)
        kernel = kernel[middle + step * offsets + step * (k - 1) // 2]
        box = np.sinc(np.fft.rfftfreq(len(kernel)))[:, None]
        kernel = np.fft.irfft(np.fft.rfft(kernel, axis=0) / box, len(kernel), axis=0).T
    return kernel / kernel.sum()
