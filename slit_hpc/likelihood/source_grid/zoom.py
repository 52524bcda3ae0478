"""Where the source needs finer pixels than r_pix gives.

A lens magnifies a nucleus or a knot until the image resolves it far below a source pixel. The fit
then bends the mass model to put that peak on a pixel, by many times its error. So rows and
columns crowd together wherever the data still see the finest starlet scale.
"""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.operators.mesh import Mesh

_UNSEEN = 0.05  # χ² that the finest scale may be worth in a pixel
_MOST = 5.0  # lines to a grid pixel
_GROWTH = 0.6  # of the number of lines along an axis, at most
_FADE = 0.25  # the zoom's change from one grid pixel to the next, at most


def zoom(curvature: Array, precision: Array) -> Mesh:
    """The mesh, from the data's and the prior's weight for each coefficient on the regular grid."""
    worth = curvature[0] / precision[0]
    return Mesh.zoomed(_along(worth.max(axis=1)), _along(worth.max(axis=0)))


def _along(worth: Array) -> Array:
    # Bilinear interpolation errs as the square of the spacing, so its χ² as the fourth power.
    excess = np.clip((worth / _UNSEEN) ** 0.25, 1, _MOST) - 1
    ramp = _FADE * np.arange(excess.size)
    rising = np.maximum.accumulate((excess - ramp)[::-1])[::-1] + ramp
    falling = np.maximum.accumulate(excess + ramp) - ramp
    excess = np.maximum(rising, falling).clip(0)
    return 1 + excess * min(1, _GROWTH / max(excess.mean(), 1e-9))
