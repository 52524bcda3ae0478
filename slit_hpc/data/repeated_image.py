"""Whether two images of a job are one exposure, whose noise would then be counted twice."""

import numpy as np
import scipy  # which loads signal on first use

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation

# The half sides in pixels of a patch of one image, and of the field searched in the other.
_PATCH_HALF_SIDE, _FIELD_HALF_SIDE = 24, 256
_LEAST_PIXELS = 64  # that the two must have in common
_COPY_RMS = 0.2  # the share of the noise by which a copy may differ, as after lossy compression
_COPY_CORRELATION = 0.9  # the least correlation of a copy's differences from pixel to pixel


def is_copy(first: Observation, other: Observation) -> bool:
    """Whether two observations share fitted pixels, noise and all.

    The copy may be cut otherwise, mirrored, turned by right angles, rescaled or offset.
    """
    patch, field = _middle(first, _PATCH_HALF_SIDE), _middle(other, _FIELD_HALF_SIDE)
    noise = float(np.median(other.noise[other.mask]))
    views = (np.rot90(side, turns) for side in (patch, patch.T) for turns in range(4))
    return any(_matches(*_best_overlap(view, field), noise) for view in views)


def _middle(observation: Observation, reach: int) -> Array:
    """Return the square around the middle of the fitted pixels, with NaN for those not fitted."""
    rows, columns = np.nonzero(observation.mask)
    nearest = np.argmin(np.hypot(rows - rows.mean(), columns - columns.mean()))
    window = tuple(slice(max(c[nearest] - reach, 0), c[nearest] + reach) for c in (rows, columns))
    return np.where(observation.mask[window], observation.image[window], np.nan)


def _grain(pixels: Array) -> Array:
    """Return an image's mixed second differences, in which smooth light cancels and noise stays."""
    return np.diff(np.diff(pixels, axis=0), axis=1)


def _best_overlap(patch: Array, field: Array) -> tuple[Array, Array]:
    """Return the patch, and the part of the field whose noise agrees best with it in sign."""
    small, large = (np.sign(np.nan_to_num(_grain(pixels))) for pixels in (patch, field))
    agreement = scipy.signal.fftconvolve(large, small[::-1, ::-1])
    row, column = np.unravel_index(np.argmax(agreement), agreement.shape)
    padded = np.pad(field, [(side - 2, side - 2) for side in patch.shape], constant_values=np.nan)
    return patch, padded[row : row + len(patch), column : column + patch.shape[1]]


def _matches(one: Array, other: Array, noise: float) -> bool:
    grains = _grain(one), _grain(other)
    a, b = (grain[np.isfinite(grains[0] + grains[1])] for grain in grains)
    if a.size < _LEAST_PIXELS or not a @ b > _COPY_CORRELATION * np.linalg.norm(a) * np.linalg.norm(
        b
    ):
        return False
    left = other - one * (a @ b) / (a @ a)
    return bool(np.nanstd(left) < _COPY_RMS * noise)
