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
    return non_negative_solution(design @ design.T, design @ data)


def non_negative_solution(gram: Array, target: Array, ridge: float = _RIDGE) -> Array:
    """The x ≥ 0 that minimises xᵀ gram x - 2 target · x.

    `ridge` is added to the Gram matrix of unit images, and must exceed its rounding errors.
    """
    from scipy.linalg.blas import dtrsv
    from scipy.optimize import nnls

    if not target.size:
        return target
    norms = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    factor = np.linalg.cholesky(gram / norms / norms[:, None] + ridge * np.eye(len(gram)))
    return (
        nnls(factor.T, dtrsv(factor, target / norms, lower=1), maxiter=100 * len(gram))[0] / norms
    )
