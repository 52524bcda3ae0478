"""From the sky to a camera's pixels, which bin the light after the telescope has blurred it."""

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
    """H for one grid. A sky holds the mean over each subpixel, in flux per pixel area."""

    def __init__(self, seen: Observation, grid: PixelGrid, dtype: DTypeLike = np.float32) -> None:
        effective, (rows, columns) = seen.effective_psf, grid.shape
        k = self.subpixels = effective.subpixels if effective else 1
        self.grid = replace(grid, shape=(k * rows, k * columns), matrix=grid.matrix / k)  # of a sky
        kernel = _subpixel_kernel(effective) if effective else seen.psf
        self._blur = Convolution(kernel, self.grid.shape, dtype)

    def forward(self, sky: Array) -> Array:
        """H x, for one sky or a stack of them."""
        blurred, k = self._blur.forward(sky), self.subpixels
        return blurred if k == 1 else blurred[..., ::k, ::k].copy()

    def adjoint(self, image: Array) -> Array:
        """Hᵀ y."""
        if (k := self.subpixels) == 1:
            return self._blur.adjoint(image)
        spaced = np.zeros(self.grid.shape, self._blur.dtype)
        spaced[::k, ::k] = image
        return self._blur.adjoint(spaced)

    def rays(self, per_side: Array) -> Rays:
        """At least so many along the side of each pixel, grouped by subpixel."""
        return Rays.regular(self.grid, self.repeated(-(-per_side.astype(int) // self.subpixels)))

    def repeated(self, image: Array) -> Array:
        """Each pixel's value in all of its subpixels."""
        k = self.subpixels
        return image if k == 1 else image.repeat(k, axis=0).repeat(k, axis=1)

    def shared(self, image: Array) -> Array:
        """Each pixel's value divided among its subpixels: the transpose of `binned`."""
        return image if self.subpixels == 1 else self.repeated(image / self.subpixels**2)

    def binned(self, sky: Array) -> Array:
        """Each pixel's mean, of one sky or a stack of them."""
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
