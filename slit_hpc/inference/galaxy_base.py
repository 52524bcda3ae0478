"""The smooth base under a pixelated lens galaxy.

Where the source is imaged only once, two free-form planes can trade any amount of broad light.
Concentric Gaussians carry the galaxy's bulk, so its plane holds only what departs from them.
"""

import numpy as np

from slit_hpc.inversion.imaging import Imaging
from slit_hpc.model.arrays import Array
from slit_hpc.operators.starlet import smooth

_GAUSSIANS = 12


def galaxy_base(imaging: Imaging) -> Array:
    """Images of Gaussians with the centre and shape of the brightest peak near the middle."""
    row, column = np.indices(imaging.shape)
    blurred = smooth(smooth(imaging.image * imaging.mask, 0), 1)
    radius = min(imaging.shape) / 2
    middle = np.hypot(row - row.mean(), column - column.mean()) < radius / 3
    top = np.unravel_index(np.argmax(np.where(middle, blurred, -np.inf)), imaging.shape)
    offsets = np.array([row - top[0], column - top[1]], float)
    near = np.hypot(*offsets) < radius / 3
    light = near * np.maximum(blurred - 0.25 * blurred[top], 0) + 1e-30
    offsets -= np.average(offsets.reshape(2, -1), 1, light.ravel())[:, None, None]
    shape = np.einsum("iyx,jyx,yx->ij", offsets, offsets, light / light.sum()) + 0.1 * np.eye(2)
    metric = np.linalg.inv(shape) * np.sqrt(np.linalg.det(shape))
    squared = np.einsum("iyx,ij,jyx->yx", offsets, metric, offsets)
    widths = np.geomspace(0.5, 1.5 * radius, _GAUSSIANS)[:, None, None]
    return imaging.psf.forward(np.exp(-np.minimum(squared / (2 * widths**2), 60)))
