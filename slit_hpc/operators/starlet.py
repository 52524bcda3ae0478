"""The starlet transform Φ: the differences between successive B3-spline smoothings of an image s.

    c_0 = s,    c_{j+1} = B_j c_j,    Φ s = (c_0 - c_1, ..., c_{J-2} - c_{J-1}, c_{J-1})

B_j is the kernel (1, 4, 6, 4, 1)/16 along each axis, with 2^j pixels between its taps. Edges
reflect about the pixel border, which makes each B_j a symmetric matrix.

See Starck, Fadili & Murtagh (2007). Galan et al. (2021), Eq. 7, write Φᵀ for this transform.
"""

from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from slit_hpc.kernels.compiled import kernel
from slit_hpc.kernels.lanes import LANES, store, zeros
from slit_hpc.kernels.spline import new_line, smooth_across, smooth_down
from slit_hpc.kernels.threads import in_strips
from slit_hpc.model.arrays import Array
from slit_hpc.operators.base import Operator


class Starlet(Operator):
    """The transform Φ for images of one shape. `n_scales` is J, which counts the coarse scale."""

    def __init__(
        self, shape: tuple[int, int], n_scales: int, dtype: DTypeLike = np.float32
    ) -> None:
        self.shape = shape
        self.n_scales = n_scales
        self.dtype = np.dtype(dtype)

    def forward(self, image: Array) -> Array:
        """The coefficients Φ s, with the shape (scales, rows, columns) and the finest first."""
        scales = zeros((self.n_scales, *self.shape), self.dtype)
        scales[0] = image
        for j in range(self.n_scales - 1):
            smooth(scales[j], j, scales[j + 1])
            scales[j] -= scales[j + 1]
        return scales

    def adjoint(self, scales: Array) -> Array:
        """Apply the transpose to coefficients α, and return Φᵀ α. This is not the inverse."""
        image = np.array(scales[-1], self.dtype)
        for j in reversed(range(self.n_scales - 1)):
            image -= scales[j]
            image = smooth(image, j)
            image += scales[j]
        return image

    def inverse(self, scales: Array) -> Array:
        """The image that has these coefficients, which is the sum of the scales."""
        return scales.sum(axis=0)


def smooth(image: Array, scale: int, out: Array | None = None) -> Array:
    """Smooth a C-contiguous image with B_j, for j = `scale`. `out` must be another array."""
    out = np.empty_like(image) if out is None else out
    in_strips(_smooth, image.shape[0], image.size, image, 1 << scale, out)
    return out


def local_mean(scales: Array, wider: int = 0) -> Array:
    """Smooth each scale in place, over its own extent or `wider` octaves more."""
    spare = np.empty_like(scales[0])
    for j, scale in enumerate(scales):
        here, there = scale, spare
        for level in range(min(j + wider, len(scales) - 1) + 1):
            here, there = smooth(here, level, there), here
        scale[...] = here
    return scales


@cache
def scale_overlaps(n_scales: int) -> tuple[Array, Array]:
    """How much white noise each scale holds, and how much the scales overlap.

    With φ_j the kernel of scale j far from any edge, it returns the vector ‖φ_j‖², and the matrix
    whose element [j, k] is ‖Φ_k φ_j‖².
    """
    k = np.pi * np.linspace(0, 1, 257) ** 4  # dense near 0, where the coarse scales live
    step = np.diff(k) / np.pi
    k = (k[1:] + k[:-1]) / 2
    low = np.cumprod(
        [np.ones_like(k)] + [np.cos(k * 2**j / 2) ** 4 for j in range(n_scales - 1)], 0
    )
    scales = low[:, :, None] * low[:, None, :]
    scales[:-1] -= scales[1:].copy()
    power = (scales**2).reshape(n_scales, -1)
    weighted = power * np.outer(step, step).ravel()
    return weighted.sum(axis=1), np.einsum("jn,kn->jk", weighted, power)


@kernel
def _smooth(first: int, last: int, image: Array, step: int, out: Array) -> None:
    line, width = new_line(image, step), image.shape[1]
    for row in range(first, last):
        smooth_down(image, width, row, step, line)
        for i in range(0, width, LANES):
            at = row * width + i  # a masked store is slow, so spill into the row that comes next
            store(out, at, last * width - at, smooth_across(line, i, step))
