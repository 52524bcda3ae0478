"""The exact zeros that pipelines write where they have no data, as in chip gaps and cores."""

import math

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.noise import NOISE

_FEWEST_PIXELS = 16  # that are not zero, from which anything can be said of the noise
_FAINT_PERCENTILE = 25  # of the absolute values. Pixels below it show how common zeros are
_DISTINCT_SHARE = 0.5  # of the faint pixels' values differ, if the image was not rounded
_COMMON_CHANCE = 0.1  # of a zero beside a faint pixel, which the rims of gaps do not explain
_BRIGHT_SIGMAS = 8.0  # the brightness from which no pixel falls to zero by chance


def filled_with_zeros(image: Array) -> Array:
    """True where a pixel is zero for want of data.

    Noise all but never gives an exact zero, unless the image holds whole counts or was rounded or
    clipped. There zeros are missing only in a block or a line that chance would not make, or amid
    bright pixels.
    """
    zero, known = image == 0, np.isfinite(image) & (image != 0)
    if not zero.any() or np.count_nonzero(known) < _FEWEST_PIXELS:
        return np.zeros(image.shape, bool)
    faint = known & (np.abs(image) <= np.percentile(np.abs(image[known]), _FAINT_PERCENTILE))
    if (values := image[faint]).min() < 0 and np.unique(
        values
    ).size > _DISTINCT_SHARE * values.size:
        return zero
    chance, holes = _chance_of_zero(zero, faint), _amid_light(image, zero, known)
    is_floor = chance > _COMMON_CHANCE and values.min() > 0  # so that a dark sky is all zeros too
    return holes if is_floor else holes | _in_blocks(zero, chance)


def _chance_of_zero(zero: Array, faint: Array) -> float:
    """The share of zeros among the neighbours of faint pixels, with one zero added for safety."""
    pairs = (faint[1:], zero[:-1]), (faint[:-1], zero[1:])
    pairs_across = (faint[:, 1:], zero[:, :-1]), (faint[:, :-1], zero[:, 1:])
    count = sum(np.count_nonzero(here & beside) for here, beside in (*pairs, *pairs_across))
    return (count + 1) / (4 * np.count_nonzero(faint) + 2)


def _in_blocks(zero: Array, chance: float) -> Array:
    """Return the zeros in blocks or lines too large to arise if each pixel is zero by `chance`."""
    area = math.ceil(math.log(NOISE.false_gap_chance / zero.size) / math.log(chance))
    side, blocks = math.ceil(math.sqrt(area)), np.zeros(zero.shape, bool)
    for shape in (side, side), (1, area), (area, 1):
        blocks |= scipy.ndimage.grey_opening(zero, shape, mode="constant")
    # The ragged rim of a block belongs to it.
    return scipy.ndimage.binary_dilation(blocks, iterations=side, mask=zero)


def _amid_light(image: Array, zero: Array, known: Array) -> Array:
    """Return the patches of zeros whose rims are mostly bright, as in a saturated core."""
    steps = np.abs(np.diff(np.where(known, image, np.nan)))
    steps = steps[steps > 0]
    if not steps.size:
        return np.zeros(zero.shape, bool)
    noise = np.median(steps) / (0.6745 * math.sqrt(2))
    patches, count = scipy.ndimage.label(zero)
    rims = scipy.ndimage.grey_dilation(patches, 3) * known
    is_bright = image > _BRIGHT_SIGMAS * noise
    bright, whole = (np.bincount(rims[where], minlength=count + 1) for where in (is_bright, known))
    return zero & (bright > whole / 2)[patches]
