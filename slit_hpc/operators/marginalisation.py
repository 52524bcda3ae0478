"""Marginalising fixed patterns with Gaussian priors, as a further step of the whitening.

A pattern is an image that the data may hold with an unknown amplitude, such as the effect of a
wider PSF. Let the columns of U be the whitened patterns. If the whitened data hold U c beside their
unit noise, with c ~ N(0, I), their covariance is I + U Uᵀ, and for a residual r

    min over c of ‖r - U c‖² + ‖c‖²  =  ‖S r‖²,    S = (I + U Uᵀ)^(-1/2)

So the patterns add no unknown to a solve.
"""

import numpy as np
from numba import uint64
from numpy.typing import DTypeLike

from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.solver import SOLVER
from slit_hpc.operators.base import Operator

_LARGEST_INT16 = 2**15 - 1


class Marginalisation(Operator):
    """The symmetric operator S = (I + U Uᵀ)^(-1/2), for many patterns that never change.

    Attributes:
        log_det: The logarithm of the determinant of S.
    """

    def __init__(self, patterns: Array, dtype: DTypeLike = np.float32) -> None:
        """`patterns` is Uᵀ, with one flat, whitened image in each row."""
        variances, mixing = np.linalg.eigh(patterns @ patterns.T)
        kept = variances > SOLVER.least_pattern_variance
        variances = variances[kept]
        self.log_det = -float(np.log1p(variances).sum()) / 2
        self._mixing = mixing[:, kept] * np.sqrt(variances) / (1 + variances)
        axes = (mixing[:, kept] / np.sqrt(variances)).T @ patterns
        self._used = np.flatnonzero(patterns.any(axis=0)).astype(np.uint32)
        # Two bytes a number keep the axes in the cache, and leave them orthonormal to 1e-5.
        self._scales = np.abs(axes).max(axis=1, initial=0) / _LARGEST_INT16
        self._axes = np.round(axes[:, self._used] / self._scales[:, None]).astype(
            np.int16, order="C"
        )
        self._removed = ((1 - 1 / np.sqrt(1 + variances)) * self._scales**2).astype(dtype)

    def forward(self, white: Array) -> Array:
        """Return S r for a flat, whitened image r, or for each row of an array of them."""
        result = np.array(white, self._removed.dtype)
        for row in result.reshape(-1, result.shape[-1]):
            _remove(self._axes, self._removed, self._used, row)
        return result

    adjoint = forward

    def amplitudes(self, white: Array) -> Array:
        """The patterns' most probable amplitudes c in a whitened residual, in prior sds."""
        return self._mixing @ (self._scales * (self._axes @ white[self._used].astype(float)))


class Coupling(Operator):
    """The symmetric operator S = (I + U Uᵀ)^(-1/2), for a few patterns that change with the lens.

    Unlike `Marginalisation`, it is quick to build, and it neither drops nor rounds any pattern, so
    it is a smooth function of them.

    Attributes:
        covariance: The covariance of the amplitudes c when all else is held fixed.
    """

    def __init__(self, patterns: Array) -> None:
        """`patterns` is Uᵀ, with one flat, whitened image in each row."""
        self._patterns = patterns
        variances, axes = np.linalg.eigh((patterns @ patterns.T).astype(float))
        total = 1 + variances.clip(0)
        self._total = total
        self.covariance = axes / total @ axes.T
        self._removed = (axes / (total + np.sqrt(total)) @ axes.T).astype(patterns.dtype)

    def forward(self, white: Array) -> Array:
        """Return S r for a flat, whitened vector r."""
        white = np.asarray(white, self._patterns.dtype)
        return white - (self._removed @ (self._patterns @ white)) @ self._patterns

    adjoint = forward

    def amplitudes(self, white: Array) -> Array:
        """The patterns' most probable amplitudes c in a whitened residual, in prior sds."""
        return self.covariance @ (self._patterns @ white)

    @property
    def log_det(self) -> float:
        """The logarithm of the determinant of S."""
        return -float(np.log(self._total).sum()) / 2


@kernel
def _remove(axes: Array, shares: Array, used: Array, white: Array) -> None:
    """Take from `white` a share of its part along each axis, in one pass over the axes."""
    real, count = white.dtype.type, uint64(used.size)
    before, after = np.empty(used.size, white.dtype), np.zeros(used.size, white.dtype)
    for i in range(count):
        before[i] = white[used[i]]
    for k in range(uint64(len(axes))):
        along = real(0)
        for i in range(count):
            along += real(axes[k, i]) * before[i]
        along *= shares[k]
        for i in range(count):
            after[i] += along * real(axes[k, i])
    for i in range(count):
        white[used[i]] -= after[i]
