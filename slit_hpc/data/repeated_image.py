"""Whether two images of a job are one exposure, whose noise would then be counted twice."""

import numpy as np
import scipy  # which loads signal on first use

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation

_PATCH, _SEARCHED = 24, 256  # pixels on each side of the fitted ones' middle
_LEAST_PIXELS = 64
_LEFT = 0.2  # of the noise: the rms by which a copy may differ, as after lossy compression
_EXPLAINED = 0.9  # the correlation of a copy's differences from pixel to pixel


def is_copy(first: Observation, other: Observation) -> bool:
    """Whether fitted pixels of one are those of the other, noise and all.

    The copy may be cut otherwise, mirrored, turned by right angles, rescaled or offset.
    """
    patch, field = _middle(first, _PATCH), _middle(other, _SEARCHED)
    noise = float(np.median(other.noise[other.mask]))
    views = (np.rot90(side, turns) for side in (patch, patch.T) for turns in range(4))
    return any(_matches(*_best_overlap(view, field), noise) for view in views)


def _middle(seen: Observation, reach: int) -> Array:
    """The pixels around the middle of those that are fitted, with NaN for the others."""
    rows, columns = np.nonzero(seen.mask)
    nearest = np.argmin(np.hypot(rows - rows.mean(), columns - columns.mean()))
    window = tuple(slice(max(c[nearest] - reach, 0), c[nearest] + reach) for c in (rows, columns))
    return np.where(seen.mask[window], seen.image[window], np.nan)


def _grain(pixels: Array) -> Array:
    """Mixed differences, in which smooth light cancels and the noise is left."""
    return np.diff(np.diff(pixels, axis=0), axis=1)


def _best_overlap(patch: Array, field: Array) -> tuple[Array, Array]:
    """The patch, and the part of the field whose noise has most nearly the same signs."""
    small, large = (np.sign(np.nan_to_num(_grain(pixels))) for pixels in (patch, field))
    agreement = scipy.signal.fftconvolve(large, small[::-1, ::-1])
    row, column = np.unravel_index(np.argmax(agreement), agreement.shape)
    padded = np.pad(field, [(side - 2, side - 2) for side in patch.shape], constant_values=np.nan)
    return patch, padded[row : row + len(patch), column : column + patch.shape[1]]


def _matches(one: Array, other: Array, noise: float) -> bool:
    grains = _grain(one), _grain(other)
    a, b = (grain[np.isfinite(grains[0] + grains[1])] for grain in grains)
    if a.size < _LEAST_PIXELS or not a @ b > _EXPLAINED * np.linalg.norm(a) * np.linalg.norm(b):
        return False
    left = other - one * (a @ b) / (a @ a)
    return bool(np.nanstd(left) < _LEFT * noise)
