"""The data of one lens, cleaned and ready to fit."""

from dataclasses import dataclass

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
