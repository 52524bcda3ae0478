"""Marginalising fixed patterns with Gaussian priors, as a further step of the whitening.

If whitened data hold U c beside their unit noise, with c ~ N(0, I), their covariance is I + U Uᵀ:

    min over c of ‖r - U c‖² + ‖c‖²  =  ‖S r‖²,    S = (I + U Uᵀ)^(-1/2)
"""

import numpy as np
from numba import uint64
from numpy.typing import DTypeLike

from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.operators.base import Operator

_LARGEST = 2**15 - 1
_NEGLIGIBLE = 0.2  # of the noise's variance: a combination of patterns that adds less is left out


class Marginalisation(Operator):
    """S for flat whitened images, or rows of them. It is symmetric."""

    def __init__(self, patterns: Array, dtype: DTypeLike = np.float32) -> None:
        """`patterns` is Uᵀ: a whitened image in each row."""
        variances, mixing = np.linalg.eigh(patterns @ patterns.T)
        kept = variances > _NEGLIGIBLE
        variances = variances[kept]
        self.log_det = -float(np.log1p(variances).sum()) / 2
        self._mixing = mixing[:, kept] * np.sqrt(variances) / (1 + variances)
        axes = (mixing[:, kept] / np.sqrt(variances)).T @ patterns
        self._used = np.flatnonzero(patterns.any(axis=0)).astype(np.uint32)
        # Two bytes a number keep the axes in the cache, and leave them orthonormal to 1e-5.
        self._scales = np.abs(axes).max(axis=1, initial=0) / _LARGEST
        self._axes = np.round(axes[:, self._used] / self._scales[:, None]).astype(
            np.int16, order="C"
        )
        self._removed = ((1 - 1 / np.sqrt(1 + variances)) * self._scales**2).astype(dtype)

    def forward(self, white: Array) -> Array:
        """S r."""
        result = np.array(white, self._removed.dtype)
        for row in result.reshape(-1, result.shape[-1]):
            _remove(self._axes, self._removed, self._used, row)
        return result

    adjoint = forward

    def amplitudes(self, white: Array) -> Array:
        """The c at that minimum."""
        return self._mixing @ (self._scales * (self._axes @ white[self._used].astype(float)))


class Coupling(Operator):
    """The same S for a few patterns, built quickly enough to follow θ, and smooth in them."""

    def __init__(self, patterns: Array) -> None:
        """`patterns` is Uᵀ, as above."""
        self._patterns = patterns
        variances, axes = np.linalg.eigh((patterns @ patterns.T).astype(float))
        total = 1 + variances.clip(0)
        self._total = total
        self.covariance = axes / total @ axes.T  # of c, given all else
        self._removed = (axes / (total + np.sqrt(total)) @ axes.T).astype(patterns.dtype)

    def forward(self, white: Array) -> Array:
        """S r."""
        white = np.asarray(white, self._patterns.dtype)
        return white - (self._removed @ (self._patterns @ white)) @ self._patterns

    adjoint = forward

    def amplitudes(self, white: Array) -> Array:
        """The c at that minimum."""
        return self.covariance @ (self._patterns @ white)

    @property
    def log_det(self) -> float:
        """Of S."""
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
