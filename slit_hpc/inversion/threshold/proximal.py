"""The proximal steps of the threshold solver, fused so that each sweeps an image once."""

from typing import Any

from slit_hpc.kernels.compiled import kernel
from slit_hpc.kernels.lanes import LANES, if_greater, load, store
from slit_hpc.kernels.spline import new_line, smooth_across, smooth_down
from slit_hpc.kernels.threads import in_strips
from slit_hpc.model.arrays import Array

_MAX_SIGNIFICANCE = 30.0  # in thresholds; the weight of a larger coefficient is as good as 0


def shrink_details(scratch: Array, limits: Array, factor: float, hard: bool) -> tuple[Array, Array]:
    """Threshold the starlet details of the image `scratch[0]` at `factor * limits`.

    `scratch` holds four images, and all are overwritten. `limits` has the shape (scales, rows,
    columns). Returns the two images of `scratch` that then hold the coarse scale and the sum of the
    thresholded details.
    """
    (_, rows, columns), last = scratch.shape, len(limits) - 1
    for j in range(last):
        in_strips(_shrink_scale, rows, rows * columns, scratch, j, limits, factor, hard)
    return scratch[last % 2], scratch[2 + last % 2]


@kernel
def _shrink_scale(
    first: int, last: int, scratch: Array, j: int, limits: Array, factor: float, hard: bool
) -> None:
    """Smooth rows `first` to `last` to the next scale, and add scale j's thresholded detail."""
    image, smoothed, before, total = (
        scratch[j % 2],
        scratch[1 - j % 2],
        scratch[2 + j % 2],
        scratch[3 - j % 2],
    )
    step, width = 1 << j, image.shape[1]
    line = new_line(image, step)
    for row in range(first, last):
        smooth_down(image, width, row, step, line)
        for i in range(0, width, LANES):
            at, coarser = row * width + i, smooth_across(line, i, step)
            n = last * width - at  # a masked store is slow, so spill into the row that comes next
            limit = factor * load(limits, j * image.size + at, n)
            kept = _shrunk(load(image, at, n) - coarser, limit, hard)
            store(total, at, n, kept + load(before, at, n) if j else kept)
            store(smoothed, at, n, coarser)


@kernel
def _shrunk(value: Any, limit: Any, hard: bool) -> Any:
    """The proximal operator of the ℓ0 norm if `hard`, else of the ℓ1 norm. NaN stays NaN."""
    low = 0.0 - limit
    if hard:
        return if_greater(value, limit, value, if_greater(low, value, value, 0.0 * value))
    clipped = if_greater(value, limit, limit, value)
    return value - if_greater(low, clipped, low, clipped)


@kernel
def gradient_step(point: Array, steps: Array, downhill: Array, out: Array) -> None:
    """Set `out` to point + steps * downhill, element by element."""
    for i in range(0, out.size, LANES):
        n = out.size - i
        store(out, i, n, load(point, i, n) + load(steps, i, n) * load(downhill, i, n))


@kernel
def advance(
    values: Array,
    limits: Array,
    factor: float,
    hard: bool,
    kept: Array,
    floor: float,
    momentum: float,
    current: Array,
    ahead: Array,
) -> None:
    """Finish a FISTA step, by setting `current` and `ahead` in place.

    `current` becomes max(kept + thresholded values, floor). `ahead` lies beyond it by `momentum`
    times its change, and is where the next gradient is taken.
    """
    for i in range(0, current.size, LANES):
        n = current.size - i
        new = load(kept, i, n) + _shrunk(load(values, i, n), factor * load(limits, i, n), hard)
        new = if_greater(floor, new, floor, new)
        store(ahead, i, n, new + momentum * (new - load(current, i, n)))
        store(current, i, n, new)


@kernel
def significance(image: Array, coarser: Array, limits: Array, out: Array) -> None:
    """Set `out` to |image - coarser| / limits - 1, which stays finite where a limit is 0."""
    one, most = out.dtype.type(1), out.dtype.type(_MAX_SIGNIFICANCE)
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            ratio = abs(image[row, i] - coarser[row, i]) / limits[row, i]
            out[row, i] = (ratio if ratio < most else most) - one
