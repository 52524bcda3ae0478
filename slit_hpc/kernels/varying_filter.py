"""A causal filter whose taps vary from pixel to pixel, which whitens correlated noise.

    out[p] = Σ_t taps[t, p] image[p - lags[t]]

The flat image is cut into runs of one vector's length. Runs with the same taps share them, and runs
with none are skipped. The taps of several images then stay in the cache together.
"""

import numpy as np

from slit_hpc.kernels.compiled import kernel
from slit_hpc.kernels.lanes import LANES, aligned, load, store
from slit_hpc.model.arrays import Array


class VaryingFilter:
    """The filter with the given `taps`, whose shape is (lags, pixels).

    `lags` says how many pixels earlier in the flat image each tap lies.
    """

    def __init__(self, lags: Array, taps: Array) -> None:
        count, size = taps.shape
        runs = np.pad(taps, ((0, 0), (0, -size % LANES))).reshape(count, -1, LANES).swapaxes(0, 1)
        used, kinds = np.flatnonzero(runs.any(axis=(1, 2))), dict[bytes, int]()
        which = np.array([kinds.setdefault(runs[i].tobytes(), len(kinds)) for i in used], np.intp)
        distinct = runs[used[np.unique(which, return_index=True)[1]]]
        self._lags, self._margin = lags.astype(np.intp), int(lags.max())
        self._taps = aligned(distinct, taps.dtype)
        self._starts, self._rows = self._margin + LANES * used, which * count * LANES

    def apply(self, image: Array, transpose: bool = False) -> Array:
        """Apply the filter to an image, or with `transpose` apply its transpose."""
        framed = np.zeros((2, self._margin + image.size + LANES), self._taps.dtype)
        before, after = framed[:, self._margin : -LANES]
        before[:] = image.reshape(-1)
        sweep = _scatter if transpose else _gather
        sweep(self._lags, self._taps, self._starts, self._rows, framed[0], framed[1])
        return after.reshape(image.shape)


@kernel
def _gather(lags: Array, taps: Array, starts: Array, rows: Array, image: Array, out: Array) -> None:
    for run in range(starts.size):
        p, row = starts[run], rows[run]
        total = load(out, p, LANES)
        for t in range(lags.size):
            total = total + load(taps, row + t * LANES, LANES) * load(image, p - lags[t], LANES)
        store(out, p, LANES, total)


@kernel
def _scatter(
    lags: Array, taps: Array, starts: Array, rows: Array, image: Array, out: Array
) -> None:
    for t in range(lags.size):
        lag, tap = lags[t], t * LANES
        for run in range(starts.size):
            p = starts[run]
            part = load(taps, rows[run] + tap, LANES) * load(image, p, LANES)
            store(out, p - lag, LANES, load(out, p - lag, LANES) + part)
