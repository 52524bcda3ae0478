"""The starlet's B3-spline smoothing B_j, one row at a time.

Its taps lie `step` = 2^j pixels apart. A library's filter would write out a whole image for each
axis, whereas a kernel that calls these functions uses each smoothed row while it is in the cache:

    line = new_line(image, step)
    smooth_down(image, width, row, step, line)
    for i in range(0, width, LANES):
        smoothed = smooth_across(line, i, step)
"""

from typing import Any

from slit_hpc.kernels.compiled import inlined, kernel
from slit_hpc.kernels.lanes import LANES, aligned_zeros, load, reverse, store
from slit_hpc.model.arrays import Array


@kernel
def new_line(image: Array, step: int) -> Array:
    """A scratch array for one row of the image, with a margin on each side."""
    return aligned_zeros(image.shape[1] + 2 * _margin(step) + LANES, image)


@inlined
def smooth_down(image: Array, width: int, row: int, step: int, line: Array) -> None:
    """Fill `line` with one row of the image smoothed along its columns, reflected at both ends.

    The array's columns beyond `width` are padding.
    """
    (height, pitch), first = image.shape, _margin(step)
    a, b = _reflect(row - 2 * step, height) * pitch, _reflect(row - step, height) * pitch
    d, e = _reflect(row + step, height) * pitch, _reflect(row + 2 * step, height) * pitch
    for i in range(0, width, LANES):
        n = pitch - i
        far = load(image, a + i, n) + load(image, e + i, n)
        near = load(image, b + i, n) + load(image, d + i, n)
        store(line, first + i, LANES, far + 4.0 * near + 6.0 * load(image, row * pitch + i, n))
    end = first + width
    if width < LANES:
        for i in range(2 * step):
            line[first - 1 - i], line[end + i] = line[first + i], line[end - 1 - i]
        return
    for i in range(0, 2 * step, LANES):  # outwards, so a wide margin reflects what is already there
        store(line, first - LANES - i, LANES, reverse(load(line, first + i, LANES)))
        store(line, end + i, LANES, reverse(load(line, end - LANES - i, LANES)))


@inlined
def smooth_across(line: Array, column: int, step: int) -> Any:
    """The vector of smoothed pixels from `column` on, once `smooth_down` has filled `line`."""
    i = _margin(step) + column
    far = load(line, i - 2 * step, LANES) + load(line, i + 2 * step, LANES)
    near = load(line, i - step, LANES) + load(line, i + step, LANES)
    return (far + 4.0 * near + 6.0 * load(line, i, LANES)) * (1 / 256)


@inlined
def _margin(step: int) -> int:
    return max(2 * step, LANES)


@inlined
def _reflect(index: int, length: int) -> int:
    while index < 0 or index >= length:
        index = -1 - index if index < 0 else 2 * length - 1 - index
    return index
