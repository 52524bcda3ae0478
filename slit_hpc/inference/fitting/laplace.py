"""The Laplace approximation, measured on the scale of the posterior itself."""

from itertools import combinations

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.inference.fitting.objective import Expansion, Objective, Point
from slit_hpc.model.arrays import Array

# The measured curvature over Gauss-Newton's, beyond which the cost is no quadratic within ±1σ.
_FLATTEST, _SHARPEST = 0.25, 4.0


def covariance(objective: Objective, best: Point, expansion: Expansion) -> tuple[Array, str]:
    """From second differences at ±1σ, or else from Gauss-Newton, with the reason why.

    Gauss-Newton leaves out the residuals' share of the curvature, which a chain does feel.
    """
    space, plain = objective.space, np.linalg.inv(expansion.hessian)
    plain = (plain + plain.T) / 2
    axes = np.linalg.cholesky(plain).T
    pairs = list(combinations(range(len(axes)), 2))
    steps = np.array([*axes, *((axes[i] + axes[j]) / np.sqrt(2) for i, j in pairs)])
    reach = np.abs(steps).max(axis=0)
    near = (best.theta - reach <= space.lower) | (best.theta + reach >= space.upper)
    if near.any():
        return plain, f"{space.names[near.argmax()]} lies within 1 sigma of a bound"

    def curvature(step: Array) -> float:
        shift = step.astype(best.x.dtype) @ expansion.response
        ends = (objective.at(best.theta + s * step, best.x + s * shift) for s in (-1, 1))
        return sum(end.cost for end in ends) - 2 * best.cost

    try:
        measured = [curvature(step) for step in steps]
    except SolveError as error:
        return plain, f"a solve within 1 sigma failed ({error})"
    hessian = np.diag(measured[: len(axes)])
    for (i, j), along in zip(pairs, measured[len(axes) :], strict=True):
        hessian[i, j] = hessian[j, i] = along - (hessian[i, i] + hessian[j, j]) / 2
    # A uniform prior has no curvature, but it does limit the spread.
    hessian += (axes * (space.prior_sd**-2 - space.prior_precision)) @ axes.T
    values = np.linalg.eigvalsh(hessian)
    if values[0] < _FLATTEST or values[-1] > _SHARPEST:
        ratio = values[0] if values[0] < _FLATTEST else values[-1]
        return plain, f"the posterior is no Gaussian, with {ratio:.2g} times the expected curvature"
    result = axes.T @ np.linalg.solve(hessian, axes)
    return (result + result.T) / 2, ""
