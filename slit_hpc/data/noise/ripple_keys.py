"""The key `noise_ripples`: drizzling's ripples, counted as a noise that follows the slope."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slit_hpc.data.files import DataFiles
from slit_hpc.data.noise.reader import is_measured_key, rounded
from slit_hpc.data.noise.ripples import equivalent_shift, squared_slope
from slit_hpc.data.table import is_number
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.noise import NOISE

_KEY = "noise_ripples"
_LARGEST_SHIFT = 10  # pixels


def with_ripples(
    files: DataFiles, observation: Observation, valid: Array, ripples: Callable[[], Array]
) -> Observation:
    """Add the stated or the measured ripples to the noise. `ripples` measures them.

    By default, a noise that `noise_scale = false` keeps as given gets none.
    """
    table, noise = files.table, observation.noise
    if table.is_off(_KEY if _KEY in table else "noise_scale"):
        return observation
    is_measured = is_measured_key(table, _KEY, "image")
    if not (is_measured or is_number(table[_KEY])):
        table.refuse(_KEY, 'must be a number of pixels, "image" or false')
    if is_measured and not np.any(np.abs(ripples()) > NOISE.negligible_ripples * noise):
        files.imply(_KEY, False, "the image, which shows no ripples from drizzling")
        return observation
    slope = np.where(valid, squared_slope(observation.image, valid), 0)
    if is_measured:
        shift = equivalent_shift(ripples(), slope, noise, valid, observation.correlation)
        source = "the ripples that drizzling left on steep light, as a shift in pixels"
        files.imply(_KEY, rounded(min(shift, _LARGEST_SHIFT)), source)
    shift = table.number(_KEY, 0, _LARGEST_SHIFT)
    return replace(observation, noise=np.hypot(noise, shift * np.sqrt(slope)))
