"""Where the full fit of a subhalo starts.

The map is linear in the mass, about a source that has taken up part of it. So a heavy subhalo often
peaks beside its true place, in a false minimum of the full fit. Short fits therefore set out from
several places, and their evidence decides.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from slit_hpc.fit.parallel_map import ParallelMap
from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Component, Free
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.settings.scan import SCAN
from slit_hpc.profiles.haloes import SUBHALO
from slit_hpc.sampling.pilot import Arrays
from slit_hpc.sampling.posterior import Posterior
from slit_hpc.search.descents import nearest_mode
from slit_hpc.workflows.substructure.linear_scan import LinearScan

_CLUMP_KEYS = "b", "center_x", "center_y"  # the three numbers of a clump, in arcseconds
_PEAK_STARTS = 4  # the number of starts on the map's highest places
_NEIGHBOUR_STARTS = 5  # the number of starts on the most sensitive places near the highest peak
_MIN_SEPARATION = 0.2  # between two starts, in units of θ_E
_NEIGHBOURHOOD = 0.6  # the distance from the highest peak that counts as near, in units of θ_E


def placed(
    fit: Posterior,
    scan: LinearScan,
    places: PixelGrid,
    theta_host: float,
    parallel_map: ParallelMap,
) -> Arrays:
    """The best of several short fits with one more subhalo, given the linear `scan` about `fit`.

    The result holds `clump`, the subhalo's (b, x, y) in arcseconds, and `theta`, the values of all
    the free parameters with it.
    """
    trials = parallel_map(partial(_fitted, fit, theta_host))(starts(scan, places, theta_host))
    scores = np.array([score for score, _ in trials])
    scores[0] -= SCAN.lead_over_peak
    return trials[scores.argmin()][1]


def starts(scan: LinearScan, places: PixelGrid, theta_host: float) -> list[Array]:
    """The (b, x, y) from which the short fits set out, with the highest peak first."""
    (x, y), top = (axis.ravel() for axis in places.coordinates()), scan.significance.argmax()

    def distance(place: np.intp) -> Array:
        return np.hypot(x - x[place], y - y[place]) / theta_host

    sensitivity = scan.expected[3 * len(scan.expected) // 4] * (distance(top) < _NEIGHBOURHOOD)
    strengths, untried, clumps = scan.strength, np.ones(x.size, bool), []
    for merit, count in (scan.significance, _PEAK_STARTS), (sensitivity, _NEIGHBOUR_STARTS):
        for _ in range(count):
            if (left := merit * untried).any():
                best = left.argmax()
                clumps.append(np.array([theta_host * strengths[best], x[best], y[best]]))
                untried &= distance(best) > _MIN_SEPARATION
        strengths = np.full(x.size, scan.strength[top])
    return clumps


def at_best_fit(posterior: Posterior) -> Job:
    """The posterior's job, with its starting values moved to the best fit."""
    inside = np.clip(posterior.start, posterior.space.lower, posterior.space.upper)
    return posterior.job.with_values(dict(zip(posterior.names, inside, strict=True)))


def with_subhalo(fit: Posterior, clump: Array, theta_host: float) -> Job:
    """The fit's job with one more subhalo, whose uniform priors lie about `clump` = (b, x, y)."""
    half_width, job, (b, x, y) = (
        SCAN.centre_half_width * theta_host,
        at_best_fit(fit),
        map(float, clump),
    )
    parameters: dict[str, Free | float] = {
        "b": Free(b, 0.0, SCAN.max_strength * theta_host),
        "theta_host": theta_host,
        "center_x": Free(x, x - half_width, x + half_width),
        "center_y": Free(y, y - half_width, y + half_width),
    }
    return replace(job, mass=(*job.mass, Component(SUBHALO, parameters)))


def _fitted(fit: Posterior, theta_host: float, clump: Array) -> tuple[float, Arrays]:
    job = with_subhalo(fit, clump, theta_host)
    with threadpool_limits(1):
        allowing = FrozenPosterior(fit.job, exposures_of(fit.job), fit.pilot).model.exposures
        score, theta = nearest_mode(job, allowing)
    values = dict(zip(job.free(), theta, strict=True))
    clump = np.array([values[f"mass{len(fit.job.mass)}.{name}"] for name in _CLUMP_KEYS])
    return score, {"clump": clump, "theta": theta}
