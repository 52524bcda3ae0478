"""The non-negative amplitudes of a few images."""

import numpy as np

from slit_hpc.model.arrays import Array

# Added to the Gram matrix of unit images, as Gaussians that are narrower than the PSF look nearly
# equal.
_RIDGE = 1e-10


def non_negative_amplitudes(design: Array, data: Array) -> Array:
    """The amplitudes, none below 0, with which the rows of `design` fit `data` best.

    `design` has the shape (images, pixels). Both it and `data` must already be whitened.
    """
    from scipy.optimize import nnls

    norms = np.linalg.norm(design, axis=1) + np.finfo(float).tiny
    unit = design / norms[:, None]
    factor = np.linalg.cholesky(unit @ unit.T + _RIDGE * np.eye(len(unit)))
    target = np.linalg.solve(factor, unit @ data)
    return nnls(factor.T, target, maxiter=100 * len(unit))[0] / norms
