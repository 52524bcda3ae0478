"""The starlet transform Φ: differences between successive B3-spline smoothings.

c_0 = s, c_{j+1} = B_j c_j, and Φ s = (c_0 - c_1, ..., c_{J-2} - c_{J-1}, c_{J-1}), where B_j is the
kernel (1, 4, 6, 4, 1)/16 along each axis with 2^j pixels between its taps. Edges reflect about
the pixel border, which makes each B_j a symmetric matrix.
"""

from functools import cache

import numpy as np
from numba import uint64
from numpy.typing import DTypeLike

from slit_hpc.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.operators.threads import in_bands


class Starlet:
    """Φ for images of one shape. `n_scales` counts the coarse scale."""

    def __init__(
        self, shape: tuple[int, int], n_scales: int, dtype: DTypeLike = np.float32
    ) -> None:
        self.shape = shape
        self.n_scales = n_scales
        self.dtype = np.dtype(dtype)
        self._planes = np.empty((n_scales + 1, *shape), dtype)  # scratch

    def forward(self, image: Array) -> Array:
        """Φ s, finest scale first."""
        scales = np.empty((self.n_scales, *self.shape), self.dtype)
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
def _reflect(index: int, length: int) -> int:
    while index < 0 or index >= length:
        index = -1 - index if index < 0 else 2 * length - 1 - index
    return index


@kernel
def _smooth_row(image: Array, row: int, step: int, line: Array, out: Array) -> None:
    """One row of B_j image into `out`. `line` is scratch, 4 steps longer than a row."""
    height, width = image.shape
    four, six, norm = image.dtype.type(4), image.dtype.type(6), image.dtype.type(1 / 256)
    a, b = uint64(_reflect(row - 2 * step, height)), uint64(_reflect(row - step, height))
    d, e = uint64(_reflect(row + step, height)), uint64(_reflect(row + 2 * step, height))
    c, n, s1 = uint64(row), uint64(width), uint64(step)
    s2, s3, s4 = s1 + s1, s1 + s1 + s1, s1 + s1 + s1 + s1
    for i in range(n):
        near = four * (image[b, i] + image[d, i])
        line[s2 + i] = image[a, i] + image[e, i] + near + six * image[c, i]
    for i in range(s2):  # outwards, so that a pad wider than the row reflects what is there
        line[s2 - uint64(1) - i] = line[s2 + i]
        line[s2 + n + i] = line[s2 + n - uint64(1) - i]
    for i in range(n):
        near = four * (line[i + s1] + line[i + s3])
        out[i] = norm * (line[i] + line[i + s4] + near + six * line[i + s2])


@kernel
def _smooth(first: int, last: int, image: Array, step: int, out: Array) -> None:
    line = np.empty(image.shape[1] + 4 * step, image.dtype)
    for row in range(first, last):
        _smooth_row(image, row, step, line, out[row])


@kernel
def _descend(
    first: int, last: int, image: Array, step: int, weights: Array, smoothed: Array, detail: Array
) -> None:
    """smoothed = B image, and detail = weights (image - smoothed)."""
    line = np.empty(image.shape[1] + 4 * step, image.dtype)
    for row in range(uint64(first), uint64(last)):
        _smooth_row(image, np.int64(row), step, line, smoothed[row])
        for i in range(uint64(image.shape[1])):
            detail[row, i] = weights[row, i] * (image[row, i] - smoothed[row, i])


@kernel
def _turn(first: int, last: int, coarse: Array, weights: Array, detail: Array) -> None:
    """coarse = weights coarse - detail."""
    for row in range(uint64(first), uint64(last)):
        for i in range(uint64(coarse.shape[1])):
            coarse[row, i] = weights[row, i] * coarse[row, i] - detail[row, i]


@kernel
def _ascend(
    first: int, last: int, image: Array, step: int, details: Array, j: int, out: Array
) -> None:
    """out = B image + details[j] - details[j - 1], with no last term at the finest scale."""
    line = np.empty(image.shape[1] + 4 * step, image.dtype)
    detail, finer = details[j], details[max(j - 1, 0)]
    sign = image.dtype.type(min(j, 1))
    for row in range(uint64(first), uint64(last)):
        _smooth_row(image, np.int64(row), step, line, out[row])
        for i in range(uint64(image.shape[1])):
            out[row, i] += detail[row, i] - sign * finer[row, i]
