"""The starlet transform Φ: differences between successive B3-spline smoothings.

c_0 = s, c_{j+1} = B_j c_j, and Φ s = (c_0 - c_1, ..., c_{J-2} - c_{J-1}, c_{J-1}), where B_j is the
kernel (1, 4, 6, 4, 1)/16 along each axis with 2^j pixels between its taps. Edges reflect about
the pixel border, which makes each B_j a symmetric matrix.
"""

from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from slit_hpc.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.operators.lanes import LANES, load, store, zeros
from slit_hpc.operators.spline import new_line, smooth_across, smooth_down
from slit_hpc.operators.threads import in_bands


class Starlet:
    """Φ for images of one shape. `n_scales` counts the coarse scale."""

    def __init__(
        self, shape: tuple[int, int], n_scales: int, dtype: DTypeLike = np.float32
    ) -> None:
        self.shape = shape
        self.n_scales = n_scales
        self.dtype = np.dtype(dtype)
        self._planes = zeros((n_scales + 1, *shape), dtype)  # scratch

    def forward(self, image: Array) -> Array:
        """Φ s, finest scale first."""
        scales = zeros((self.n_scales, *self.shape), self.dtype)
        scales[0] = image
        for j in range(self.n_scales - 1):
            smooth(scales[j], j, scales[j + 1])
            scales[j] -= scales[j + 1]
        return scales

    def adjoint(self, scales: Array) -> Array:
        """Φᵀ α, which is not the inverse."""
        image = np.array(scales[-1], self.dtype)
        for j in reversed(range(self.n_scales - 1)):
            image -= scales[j]
            image = smooth(image, j)
            image += scales[j]
        return image

    def inverse(self, scales: Array) -> Array:
        """The image whose transform this is: the sum of the scales."""
        return scales.sum(axis=0)

    def weighted(self, image: Array, weights: Array, out: Array) -> None:
        """out = Φᵀ (weights ⊙ Φ s), in two sweeps. Arrays are C-contiguous and of one type."""
        rows, size, last = self.shape[0], image.size, self.n_scales - 1
        planes = self._planes
        current = image
        for j in range(last):
            following = planes[last + j % 2]
            in_bands(_descend, rows, size, current, 1 << j, weights[j], following, planes[j])
            current = following
        in_bands(_turn, rows, size, current, weights[last], planes[last - 1])
        for j in reversed(range(last)):
            target = planes[last + (j + 1) % 2] if j else out
            in_bands(_ascend, rows, size, current, 1 << j, planes, j, target)
            current = target


def smooth(image: Array, scale: int, out: Array | None = None) -> Array:
    """B_j applied to a C-contiguous image, for j = `scale`. `out` must be another array."""
    out = np.empty_like(image) if out is None else out
    in_bands(_smooth, image.shape[0], image.size, image, 1 << scale, out)
    return out


@cache
def band_overlaps(n_scales: int) -> tuple[Array, Array]:
    """‖φ_j‖² and ‖Φ_k φ_j‖² (as [j, k]), where φ_j is the kernel of scale j, far from edges."""
    k = np.pi * np.linspace(0, 1, 257) ** 4  # dense near 0, where the coarse scales live
    step = np.diff(k) / np.pi
    k = (k[1:] + k[:-1]) / 2
    low = np.cumprod(
        [np.ones_like(k)] + [np.cos(k * 2**j / 2) ** 4 for j in range(n_scales - 1)], 0
    )
    bands = low[:, :, None] * low[:, None, :]
    bands[:-1] -= bands[1:].copy()
    power = (bands**2).reshape(n_scales, -1)
    weighted = power * np.outer(step, step).ravel()
    return weighted.sum(axis=1), np.einsum("jn,kn->jk", weighted, power)


@kernel
def _smooth(first: int, last: int, image: Array, step: int, out: Array) -> None:
    line, width = new_line(image, step), image.shape[1]
    for row in range(first, last):
        smooth_down(image, row, step, line)
        for i in range(0, width, LANES):
            store(out, row * width + i, width - i, smooth_across(line, i, step))


@kernel
def _descend(
    first: int, last: int, image: Array, step: int, weights: Array, smoothed: Array, detail: Array
) -> None:
    """smoothed = B image, and detail = weights (image - smoothed)."""
    line, width = new_line(image, step), image.shape[1]
    for row in range(first, last):
        smooth_down(image, row, step, line)
        for i in range(0, width, LANES):
            at, n, coarser = row * width + i, width - i, smooth_across(line, i, step)
            store(detail, at, n, load(weights, at, n) * (load(image, at, n) - coarser))
            store(smoothed, at, n, coarser)


@kernel
def _turn(first: int, last: int, coarse: Array, weights: Array, detail: Array) -> None:
    """coarse = weights coarse - detail."""
    end = last * coarse.shape[1]
    for at in range(first * coarse.shape[1], end, LANES):
        n = end - at
        store(coarse, at, n, load(weights, at, n) * load(coarse, at, n) - load(detail, at, n))


@kernel
def _ascend(
    first: int, last: int, image: Array, step: int, details: Array, j: int, out: Array
) -> None:
    """out = B image + details[j] - details[j - 1], with no last term at the finest scale."""
    line, width = new_line(image, step), image.shape[1]
    for row in range(first, last):
        smooth_down(image, row, step, line)
        for i in range(0, width, LANES):
            at, n = row * width + i, width - i
            total = smooth_across(line, i, step) + load(details, j * image.size + at, n)
            if j:
                total = total - load(details, (j - 1) * image.size + at, n)
            store(out, at, n, total)
