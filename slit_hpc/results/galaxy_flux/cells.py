"""Pixels gathered into cells that grow with the distance from a galaxy's centre."""

import numpy as np

from slit_hpc.model.arrays import Array

# A cell lies at least this many of its sides from the centre. The galaxy's mean in the cell is then
# its value at the cell's middle, to 0.5%.
_CELLS_FROM_CENTRE = 6


class Cells:
    """Square blocks of the usable pixels, which are larger the further they are from the centre.

    `counts` has the number of pixels in each cell, and `places` their mean position. A position is
    a complex number, column + i row.
    """

    def __init__(self, usable: Array, centre: complex) -> None:
        self._usable = usable
        rows, columns = np.nonzero(usable)
        distance = np.abs(columns + 1j * rows - centre) / _CELLS_FROM_CENTRE
        level = np.log2(np.maximum(distance, 1)).astype(int)
        side = max(usable.shape)
        blocks = (level * side + (rows >> level)) * side + (columns >> level)
        _, self._cell, self.counts = np.unique(blocks, return_inverse=True, return_counts=True)
        x, y = (np.bincount(self._cell, along) / self.counts for along in (columns, rows))
        self.places: Array = x + 1j * y

    def mean(self, image: Array) -> Array:
        """The mean of an image in each cell."""
        return np.bincount(self._cell, image[self._usable]) / self.counts
