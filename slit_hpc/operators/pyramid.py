"""The starlet penalty's operator Φᵀ q Φ, with the coarser scales on fewer pixels.

Φ is the starlet transform, and q has a weight for each coefficient, which must be smooth over the
extent of its scale. Scale j has next to no power beyond the Nyquist frequency of every 2^(j-1)-th
pixel. So the sum Σ q (Φ_j s)² is taken over those pixels alone, each standing for its block, and
any number of scales costs as much as 2⅓ full ones. Away from the edges those pixels' coefficients
are exactly the starlet's. Twice that spacing would alias.

Below, B is one smoothing, c_j is the image after j of them, ↓ keeps every second pixel, and ↑ is
the transpose of ↓.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import DTypeLike

from slit_hpc.kernels.compiled import inlined, kernel
from slit_hpc.kernels.lanes import LANES, evens, load, spaced, store, zeros
from slit_hpc.kernels.spline import new_line, smooth_across, smooth_down
from slit_hpc.kernels.threads import in_strips
from slit_hpc.model.arrays import Array


class _Level(NamedTuple):
    """The scratch arrays of one scale. Rows are padded to whole vectors, and by one vector more."""

    stride: int  # the image pixels from one of this scale's pixels to the next
    width: int  # this scale's number of columns, without the padding
    image: Array  # c_j on the way down, and the sum over scales j and coarser on the way up
    detail: Array


class Pyramid:
    """The operator Φᵀ q Φ for images of one shape.

    `n_scales` counts the coarse scale, and is at least 2.
    """

    def __init__(
        self, shape: tuple[int, int], n_scales: int, dtype: DTypeLike = np.float32
    ) -> None:
        self.shape = shape
        self._levels = []
        for j in range(n_scales):
            stride = 1 << max(j - 1, 0)
            rows, width = (-(-n // stride) for n in shape)
            pitch = (-(-width // LANES) + 1) * LANES
            self._levels.append(_Level(stride, width, *zeros((2, rows, pitch), dtype)))

    def sample(self, weights: Array) -> list[Array]:
        """Thin weights of the shape (scales, rows, columns) to the form that `weighted` takes."""
        arrays = []
        for values, (stride, width, image, _) in zip(weights, self._levels, strict=True):
            arrays.append(zeros(image.shape, image.dtype))
            arrays[-1][:, :width] = values[::stride, ::stride] * stride**2
        return arrays

    def weighted(self, image: Array, weights: list[Array], out: Array) -> None:
        """Set `out` to Φᵀ q Φ `image`. Both are C-contiguous, and have the pyramid's dtype."""
        levels, last = self._levels, len(self._levels) - 1
        for j, (_, width, level, detail) in enumerate(levels[:last]):
            arrays = level if j else image, weights[j], detail, levels[j + 1].image
            in_strips(_analyse, len(level), level.size, j, width, *arrays)
        self._gather(weights[last], out)

    def draw(self, weights: list[Array], rng: Generator, out: Array) -> None:
        """Set `out` to Φᵀ √q n for random signs n, which is a draw with the covariance Φᵀ q Φ."""
        for level, weight in zip(self._levels, weights, strict=True):
            level.image[...] = rng.integers(0, 2, weight.shape, np.int8) * 2 - 1
            np.multiply(level.image, np.sqrt(weight), out=level.detail)
        self._gather(np.sqrt(weights[-1]), out)

    def _gather(self, coarse_weights: Array, out: Array) -> None:
        """Set `out` to Φᵀ of the stored details and of the weighted coarse scale."""
        levels, last = self._levels, len(self._levels) - 1
        _turn(last, levels[last].image, coarse_weights, levels[last - 1].detail)
        for j in reversed(range(last)):
            _, width, level, detail = levels[j]
            arrays = detail, levels[j + 1].image, level if j else out, levels[j - 1].detail
            in_strips(_synthesise, len(level), level.size, j, width, *arrays)


@kernel
def _analyse(
    first: int,
    last: int,
    j: int,
    width: int,
    image: Array,
    weights: Array,
    detail: Array,
    coarser: Array,
) -> None:
    """Split scale j into detail = weights (image - B image) and coarser = ↓ B image."""
    step, pitch = 2 if j else 1, image.shape[1]
    line = new_line(image, step)
    for row in range(first, last):
        smooth_down(image, width, row, step, line)
        for i in range(0, width, LANES):
            at, smoothed = row * detail.shape[1] + i, smooth_across(line, i, step)
            difference = load(image, row * pitch + i, pitch - i) - smoothed
            store(detail, at, LANES, load(weights, at, LANES) * difference)
            if j == 0:
                store(coarser, at, LANES, smoothed)
            elif row % 2 == 0:
                store(coarser, (row >> 1) * coarser.shape[1] + (i >> 1), LANES, evens(smoothed))


@kernel
def _turn(j: int, image: Array, weights: Array, finer: Array) -> None:
    """Weight the coarse scale in place, and subtract it, enlarged, from the `finer` detail."""
    image *= weights
    for row in range(len(image)):
        _subtract_row(j, image, row, finer)


@kernel
def _synthesise(
    first: int, last: int, j: int, width: int, rest: Array, coarser: Array, out: Array, finer: Array
) -> None:
    """Set out = detail + B (↑ coarser - detail) for scale j, given rest = detail - ↑ coarser.

    It also subtracts ↑ out from the `finer` scale's detail, which makes that scale's `rest`.
    """
    step, pitch = 2 if j else 1, out.shape[1]
    line = new_line(rest, step)
    for row in range(first, last):
        smooth_down(rest, width, row, step, line)
        for i in range(0, width, LANES):
            total = load(rest, row * rest.shape[1] + i, LANES) - smooth_across(line, i, step)
            if j == 0 or row % 2 == 0:
                total = total + _enlarged(j + 1, coarser, row, i)
            at = row * pitch + i  # a masked store is slow, so spill into the row that comes next
            store(out, at, last * pitch - at, total)
        if j:
            _subtract_row(j, out, row, finer)


@inlined
def _subtract_row(j: int, image: Array, row: int, finer: Array) -> None:
    """Subtract one row of ↑ image from `finer`, where `image` belongs to scale j."""
    row, pitch = row if j == 1 else 2 * row, finer.shape[1]
    for i in range(0, pitch - LANES, LANES):
        at = row * pitch + i
        store(finer, at, LANES, load(finer, at, LANES) - _enlarged(j, image, row, i))


@inlined
def _enlarged(j: int, image: Array, row: int, column: int) -> Any:
    """One vector of ↑ image, which is scale j on the pixels of scale j - 1.

    For j above 1 the row must be even, as the odd rows are zero.
    """
    if j == 1:
        return load(image, row * image.shape[1] + column, LANES)
    return spaced(load(image, (row >> 1) * image.shape[1] + (column >> 1), LANES))
