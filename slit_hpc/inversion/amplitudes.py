"""The non-negative amplitudes of a few images."""

import numpy as np

from slit_hpc.model.arrays import Array

_RIDGE = 1e-10  # of unit images, which are nearly equal for Gaussians narrower than the PSF


def non_negative_amplitudes(design: Array, data: Array) -> Array:
    """The least-squares fit of the rows of `design` to `data`. Both are whitened."""
    from scipy.optimize import nnls

    norms = np.linalg.norm(design, axis=1) + np.finfo(float).tiny
    unit = design / norms[:, None]
    factor = np.linalg.cholesky(unit @ unit.T + _RIDGE * np.eye(len(unit)))
    target = np.linalg.solve(factor, unit @ data)
    return nnls(factor.T, target, maxiter=100 * len(unit))[0] / norms
