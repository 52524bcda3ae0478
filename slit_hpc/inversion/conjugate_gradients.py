"""Preconditioned conjugate gradients for the minimum of ½ xᵀ M x - bᵀ x.

The method is that of Hestenes & Stiefel (1952). scipy's version stops on the norm of the residual,
which says little about ln L. This one stops on an estimate of the cost that is still to gain, so
its tolerance is in ln L, and it takes no more iterations than the likelihood needs.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import uint64

from slit_hpc.errors import Stalled
from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array

Matrix = Callable[[Array], Array]

MAX_ITERATIONS = 3000  # a solve that needs more has failed
# The cost still to gain is ½ rᵀ M⁻¹ r. With C ≈ M⁻¹ it is estimated as ½ rᵀ C r, times this safety
# factor, and times the longest step so far, which grows in directions that C underrates.
_CAUTION = 4.0
# The share of that estimate which is typically left. Counting it halves the error in the cost.
_TYPICAL_SHARE_LEFT = 0.6


def conjugate_gradients(
    matrix: Matrix, preconditioner: Matrix, x: Array, residual: Array, tolerance: float
) -> tuple[float, int]:
    """Improve `x`, whose `residual` is b - M x, until less than `tolerance` is left to gain.

    Both arrays are flat, and are changed in place. `matrix` applies M, and `preconditioner` applies
    C, an approximate inverse of M.

    Returns:
        The fall in cost from the start to the minimum, which includes the expected value of what is
        left, and the number of iterations.

    Raises:
        Stalled: The problem is singular or not finite, or the iterations ran out.
    """
    direction = preconditioner(residual)
    rho = dot(residual, direction)
    gain, longest = 0.0, 1.0
    for iteration in range(MAX_ITERATIONS):
        if not math.isfinite(rho):
            raise Stalled("the source solver met a value that is not finite")
        left = _CAUTION * longest * rho / 2
        if left <= tolerance:
            return gain + _TYPICAL_SHARE_LEFT * left, iteration
        product = matrix(direction)
        curvature = dot(direction, product)
        if not curvature > 0:
            raise Stalled("the source solver lost precision: the problem is singular")
        step = rho / curvature
        _advance(x.dtype.type(step), direction, product, x, residual)
        gain, longest = gain + step * rho / 2, max(longest, step)
        steepest = preconditioner(residual)
        rho, previous = dot(residual, steepest), rho
        _turn(x.dtype.type(rho / previous), steepest, direction)
    raise Stalled(f"the source solver did not converge in {MAX_ITERATIONS} iterations")


@kernel
def dot(a: Array, b: Array) -> float:
    """The scalar product of flat arrays, summed in float64 in a fixed order."""
    total = 0.0
    for i in range(uint64(a.size)):
        total += np.float64(a[i] * b[i])
    return total


@kernel
def _advance(step: float, direction: Array, product: Array, x: Array, residual: Array) -> None:
    for i in range(uint64(x.size)):
        x[i] += step * direction[i]
        residual[i] -= step * product[i]


@kernel
def _turn(beta: float, steepest: Array, direction: Array) -> None:
    for i in range(uint64(direction.size)):
        direction[i] = steepest[i] + beta * direction[i]
