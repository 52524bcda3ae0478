"""The proximal steps of the threshold solver, fused so that each sweeps an image once."""

import numpy as np
from numba import uint64

from slit_hpc.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.operators.starlet import smooth


def shrink_details(planes: Array, limits: Array, factor: float, hard: bool) -> Array:
    """Threshold the starlet details of `planes[0]` at `factor * limits`; sum them in `planes[2]`.

    Returns the coarse scale, which is one of the first two planes. Both are overwritten.
    """
    planes[2] = 0
    for j in range(len(limits) - 1):
        smooth(planes[j % 2], j, planes[1 - j % 2])
        flat = planes.reshape(3, -1)
        _add(
            flat[j % 2],
            flat[1 - j % 2],
            limits[j].ravel(),
            planes.dtype.type(factor),
            hard,
            flat[2],
        )
    return planes[(len(limits) - 1) % 2]


@kernel
def _add(a: Array, b: Array, limits: Array, factor: float, hard: bool, out: Array) -> None:
    for i in range(uint64(out.size)):
        out[i] += _shrunk(a[i] - b[i], factor * limits[i], hard)


@kernel
def _shrunk(value: float, limit: float, hard: bool) -> float:
    """The proximal operator of the ℓ0 norm if `hard`, else of the ℓ1 norm. NaN stays NaN."""
    clipped = limit if value > limit else value
    clipped = -limit if clipped < -limit else clipped
    return value if hard and clipped != value else value - clipped


@kernel
def descend(point: Array, steps: Array, downhill: Array, out: Array) -> None:
    """out = point + steps ⊙ downhill, for flat arrays."""
    for i in range(uint64(out.size)):
        out[i] = point[i] + steps[i] * downhill[i]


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
    """current = max(kept + thresholded values, floor), and `ahead` is FISTA's point beyond it."""
    for i in range(uint64(current.size)):
        new = kept[i] + _shrunk(values[i], factor * limits[i], hard)
        new = floor if new < floor else new
        ahead[i] = new + momentum * (new - current[i])
        current[i] = new
