"""The data of one lens, cleaned and ready to fit."""

import math
from dataclasses import dataclass

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid


@dataclass(frozen=True, eq=False)
class Observation:
    """Every array is C-contiguous, native-endian and finite; all but the mask are float64."""

    grid: PixelGrid
    image: Array
    noise: Array  # 1 sigma of each pixel, positive everywhere
    mask: Array  # True where fitted
    psf: Array  # on the image's pixels, odd-sized, centred, with unit sum
    # The noise's correlation coefficient at each pixel lag: odd-sized, 1 in the middle.
    correlation: Array | None = None


def psf_width(seen: Observation) -> float:
    """The PSF's full width at half maximum in arcseconds, and at least 1.5 pixels."""
    area = seen.psf.sum() ** 2 / np.square(seen.psf).sum()  # 4π σ² for a Gaussian
    core = 2 * math.sqrt(np.sum(seen.psf > seen.psf.max() / 2) / math.pi)
    return max(min(0.664 * math.sqrt(area), 1.2 * core), 1.5) * seen.grid.pixel_scale
