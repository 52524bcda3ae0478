"""The source frame that moves with the lens.

Frozen weights describe a source of one size and shape at one place, so on a fixed grid they would
pull the lens towards the pilot's. Each lens's rays are therefore mapped onto the reference lens's
by the best affine map. What is left to the prior is only what no such map can absorb.
"""

import math

import numpy as np
from numba import uint64

from slit_hpc.errors import SolveError
from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid


class MovingFrame:
    """A source grid that follows the rays from lens to lens.

    `reference` holds the x and y at which the rays land on `grid` under the reference lens.
    `weight` says how much each ray counts in the affine map, by the light that it carries.
    """

    def __init__(self, grid: PixelGrid, reference: tuple[Array, Array], weight: Array) -> None:
        self._shape = grid.shape
        self._used = np.flatnonzero(weight > 0).astype(np.uint32)
        self._weight = weight[self._used] / weight.sum()
        column, row = grid.to_pixel(reference[0][self._used], reference[1][self._used])
        self._target = np.array([column - (grid.shape[1] - 1) / 2, row - (grid.shape[0] - 1) / 2])
        apart = self._target - (self._target @ self._weight)[:, None]
        self._precision = np.linalg.pinv(apart * self._weight @ apart.T)

    def fit(self, beta_x: Array, beta_y: Array) -> tuple[PixelGrid, float]:
        """The grid on which these rays land nearest to where the reference's did, and the match.

        The grid lies in the true source plane. The match is the share of the reference rays'
        variance that the map explains, in the worst direction. It is 1 if the two lenses differ
        only by an affine map of the source.
        """
        sums = _moments(self._used, self._weight, beta_x, beta_y, self._target)
        try:
            affine = np.linalg.solve(sums[:3], sums[3:].T).T  # from (x, y, 1) to pixels
            matrix = np.linalg.inv(affine[:, :2])
        except np.linalg.LinAlgError:
            raise SolveError("the lens sends the arcs onto a line or a point") from None
        x, y = -matrix @ affine[:, 2]
        cross = sums[3:, :2] - np.outer(sums[3:, 2], sums[2, :2])
        (a, b), (c, d) = (self._precision @ affine[:, :2] @ cross.T).tolist()
        match = (a + d) / 2 - math.sqrt(max((a - d) ** 2 / 4 + b * c, 0))  # the lesser eigenvalue
        return PixelGrid(self._shape, matrix, (float(x), float(y))), match


@kernel
def _moments(used: Array, weight: Array, beta_x: Array, beta_y: Array, target: Array) -> Array:
    """The weighted sums of (x, y, 1, u, v) times (x, y, 1), as a 5 x 3 matrix.

    x and y are the landing points of the `used` rays, and u and v their `target` in pixels.
    """
    xx = xy = yy = sx = sy = ux = uy = su = vx = vy = sv = 0.0
    for k in range(uint64(used.size)):
        w, x, y = weight[k], beta_x[used[k]], beta_y[used[k]]
        u, v = w * target[0, k], w * target[1, k]
        xx, xy, yy, sx, sy = xx + w * x * x, xy + w * x * y, yy + w * y * y, sx + w * x, sy + w * y
        ux, uy, su, vx, vy, sv = ux + u * x, uy + u * y, su + u, vx + v * x, vy + v * y, sv + v
    return np.array([[xx, xy, sx], [xy, yy, sy], [sx, sy, 1.0], [ux, uy, su], [vx, vy, sv]])
