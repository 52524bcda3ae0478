"""The errors of the best fit: Laplace's, corrected for the posterior's shape.

Faint arcs leave a curved valley of lenses, which is longer than the curvature at its bottom says.
So the mean square of θ - θ₀ is measured by adaptive importance sampling.
Laplace's Gaussian is the control variate, so a posterior that is close to it needs few draws.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from slit_hpc.errors import SolveError
from slit_hpc.fit.importance import capped_weights, in_rounds
from slit_hpc.fit.parallel_map import ParallelMap, interleaved, serial_map
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import GRID_GROUP
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.settings.fit import FIT

_MOST_ROUNDS = 16  # of importance draws
_LEAST_VARIANCE = 0.05  # the share of Laplace's variance that is kept in any direction


def covariance(
    log_posterior: Callable[[Array], float],
    space: ParameterSpace,
    best: Array,
    hessian: Array,
    *,
    valley: Valley | None = None,
    brief: bool = False,
    parallel_map: ParallelMap = serial_map,
) -> tuple[Array, str]:
    """The posterior's covariance about `best`, and the reason to doubt it, or "" if there is none.

    `hessian` is the curvature of minus the log-posterior, in the straight coordinates of `valley`,
    which is centred on `best`. `brief` allows only one round of draws.

    The errors are in doubt if a bound lies within 1σ, a solve fails, or too few draws count. They
    are then held within the priors' widths.
    """
    axes = np.linalg.cholesky(np.linalg.inv(hessian)).T
    bent = (valley or Valley.straight(best.size)).bent
    failures: list[SolveError] = []

    evaluate = parallel_map(partial(or_failure, log_posterior))

    def log_density(points: Array) -> list[float]:
        thetas = [best + bent(z @ axes) for z in points]
        order = interleaved(np.square(points).sum(axis=1))
        by_index = dict(zip(order, evaluate([thetas[i] for i in order]), strict=True))
        values = [by_index[i] for i in range(len(points))]
        failures.extend(value for value in values if isinstance(value, SolveError))
        return [-np.inf if isinstance(value, SolveError) else value for value in values]

    moments, effective, points, weights = _second_moments(
        log_density, best.size, 1 if brief else _MOST_ROUNDS
    )
    result, doubt = axes.T @ moments @ axes, ""
    if valley and valley.knots.size and weights.size:
        result = _bent_moments(result, valley, points @ axes, weights)
    sd, below = np.sqrt(np.diag(result)), np.where(space.may_vanish, np.inf, best - space.lower)
    near = (np.minimum(below, space.upper - best) <= sd) & ~space.select([GRID_GROUP])
    if near.any():
        doubt = f"{space.names[near.argmax()]} lies within 1 sigma of a bound"
    elif failures:
        doubt = f"a solve near the best fit failed ({failures[0]})"
    elif effective < FIT.fewest_draws:
        doubt = f"the posterior is no Gaussian, and only {effective:.0f} draws from it counted"
    if doubt:  # however rough the errors are, the data cannot have widened the priors
        result = result * np.outer(*[np.minimum(space.prior_sd / sd, 1)] * 2)
    return (result + result.T) / 2, doubt


def or_failure(log_posterior: Callable[[Array], float], theta: Array) -> float | SolveError:
    """The log-posterior at `theta`, or the SolveError that it raised."""
    try:
        return log_posterior(theta)
    except SolveError as error:
        return error


def _bent_moments(moments: Array, valley: Valley, shifts: Array, weights: Array) -> Array:
    """Convert second moments from a valley's straight coordinates to θ.

    `shifts` and `weights` are the importance draws. The part of the valley's sag that is linear in
    its leading parameter shears the moments, and the rest adds to them.
    """
    along, sags = shifts[:, valley.leader], valley.bent(shifts) - shifts
    slope = (weights * along) @ sags / (weights @ along**2)
    rest, shear = sags - np.outer(along, slope), np.eye(len(moments))
    shear[valley.leader] += slope
    return shear.T @ moments @ shear + (rest.T * weights) @ rest


def _second_moments(
    log_density: Callable[[Array], list[float]], n: int, rounds: int
) -> tuple[Array, float, Array, Array]:
    """The (n, n) second moments about 0 of a density that is roughly the unit Gaussian.

    They are followed by the effective number of draws, the draws, and their weights.
    """
    moments, effective, points, weights = np.eye(n), 0.0, np.empty((0, n)), np.empty(0)
    for points, _, proposed, weights in in_rounds(log_density, n, rounds):
        moments, effective = _controlled(points, weights, proposed)
        if effective > FIT.enough_draws:
            break
    return moments, effective, points, weights


def _controlled(points: Array, weights: Array, proposed: Array) -> tuple[Array, float]:
    """The draws' second moments, and their effective number, with a control variate.

    The error that the same draws make on the unit Gaussian's moments is taken off.
    """
    n, squares = points.shape[1], np.square(points).sum(axis=1)
    gaussian = capped_weights(-squares / 2 - proposed)
    share = np.clip(weights * squares**2 @ gaussian / (gaussian * squares**2 @ gaussian), 0, 1)
    net_weights = weights - share * gaussian
    moments = (points.T * net_weights) @ points + share * np.eye(n)
    effective = float(np.trace(moments) ** 2 / max(np.sum(np.square(net_weights * squares)), 1e-9))
    variances, axes = np.linalg.eigh(moments + (np.eye(n) - moments) * n / (effective + n))
    return axes * variances.clip(_LEAST_VARIANCE) @ axes.T, effective
