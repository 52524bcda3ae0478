"""How many rays each image pixel needs.

Source detail that is finer than the spacing of a pixel's rays is aliased. The solver then fits
noise with ripples that only this one lens's rays see, and the errors come out far too small.
"""

import numpy as np

from slit_hpc.inversion.blocks import LensedSource
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.fit import FIT

_RAY_COUNTS = (16, 12, 8, 6, 4, 3, 2, 1)  # that a pixel may have along its side


def rays_needed(
    exposure: Exposure, source: LensedSource, variances: Array, nodes: list[Array]
) -> Array:
    """The fewest rays along each pixel's side that sample the detail which the weights allow.

    `variances` holds the prior's variance of each starlet coefficient. `nodes` holds the column and
    the row of the mesh at which each pixel's centre lands.
    """
    # Exposures of one source can alias alike, so they divide the allowance.
    allowed = (
        FIT.aliased_variance
        / len(source.lensing)
        * (exposure.noise / source.gains[exposure.name]) ** 2
    )
    (column_down, column_across), (row_down, row_across) = (np.gradient(v) for v in nodes)
    span = np.maximum(np.hypot(column_down, row_down), np.hypot(column_across, row_across))
    aliased = np.zeros((len(_RAY_COUNTS), *exposure.shape), np.float32)
    fourth = np.square(np.square(span.astype(np.float32)))
    for j, variance in enumerate(variances[:-1]):
        lensed_variance = exposure.optics.binned(source.lensing[exposure.name].forward(variance))
        for total, n in zip(aliased, _RAY_COUNTS, strict=True):
            # The midpoint rule errs as the square of the spacing, until the rays are independent.
            total += lensed_variance * np.minimum(fourth * (2.0 ** (j + 1) * n) ** -4, 1)
    rays = np.full(exposure.shape, _RAY_COUNTS[0], np.uint8)
    for total, n in zip(aliased, _RAY_COUNTS, strict=True):
        rays[total < allowed * n**2] = n
    return rays
