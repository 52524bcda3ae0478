"""Where the source needs finer pixels than r_pix gives.

A lens magnifies a nucleus or a knot until the image resolves it far below a source pixel. The fit
then bends the mass model to put that peak on a pixel, by many times its error. So rows and
columns crowd together wherever the data still see the finest starlet scale.
"""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.fit import FIT
from slit_hpc.operators.mesh import Mesh

_UNRESOLVED_CHI2 = 0.05  # that the finest scale may be worth in a pixel, before the mesh zooms
_MOST_GROWTH = 0.6  # the share by which the number of lines along an axis may grow
_MOST_ZOOM_STEP = 0.25  # the most that the zoom changes from one grid pixel to the next


def zoom(curvature: Array, precision: Array) -> Mesh:
    """A mesh whose lines crowd where the data outweigh the prior on the finest starlet scale.

    `curvature` and `precision` are the data's and the prior's weights for each coefficient on the
    regular grid, with the scale as their first axis.
    """
    worth = curvature[0] / precision[0]
    return Mesh.zoomed(_along(worth.max(axis=1)), _along(worth.max(axis=0)))


def _along(worth: Array) -> Array:
    """The mesh lines for each pixel along one axis, given the χ² of the finest scale there."""
    # Bilinear interpolation errs as the square of the spacing, so its χ² as the fourth power.
    excess = np.clip((worth / _UNRESOLVED_CHI2) ** 0.25, 1, FIT.most_zoom) - 1
    ramp = _MOST_ZOOM_STEP * np.arange(excess.size)
    rising = np.maximum.accumulate((excess - ramp)[::-1])[::-1] + ramp
    falling = np.maximum.accumulate(excess + ramp) - ramp
    excess = np.maximum(rising, falling).clip(0)
    return 1 + excess * min(1, _MOST_GROWTH / max(excess.mean(), 1e-9))
