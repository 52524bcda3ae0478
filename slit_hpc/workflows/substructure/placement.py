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
from slit_hpc.likelihood.frozen import FrozenPosterior
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Component, Free, Job
from slit_hpc.profiles.haloes import SUBHALO
from slit_hpc.sampling.pilot import Arrays
from slit_hpc.sampling.posterior import Posterior
from slit_hpc.search.from_job import nearest_mode
from slit_hpc.workflows.substructure.linear_scan import LinearScan

_FITTED = "b", "center_x", "center_y"  # the values of a clump
_PEAKS, _NEIGHBOURS = 4, 5  # starts: the map's highest places, and the most sensitive near the top
_LEAD = 5.0  # in ln Z, by which a rival must beat the top, as a short fit's evidence is rough
# In θ_E:
_APART, _NEAR = 0.2, 0.6  # between starts at least, and from a neighbour to the top at most
_STRONGEST, _REACH = 0.3, 0.3  # the priors on a subhalo's b, and on its way from the start


def placed(
    fit: Posterior,
    scan: LinearScan,
    places: PixelGrid,
    theta_host: float,
    parallel_map: ParallelMap,
) -> Arrays:
    """The best `clump` to add, and all of `theta` with it, given the `scan` of that fit."""
    found = parallel_map(partial(_fitted, fit, theta_host))(starts(scan, places, theta_host))
    scores = np.array([score for score, _ in found])
    scores[0] -= _LEAD
    return found[scores.argmin()][1]


def starts(scan: LinearScan, places: PixelGrid, theta_host: float) -> list[Array]:
    """Clumps, with that of the highest peak first."""
    (x, y), top = (own.ravel() for own in places.coordinates()), scan.significance.argmax()

    def distance(place: np.intp) -> Array:
        return np.hypot(x - x[place], y - y[place]) / theta_host

    sensitivity = scan.expected[3 * len(scan.expected) // 4] * (distance(top) < _NEAR)
    strengths, untried, clumps = scan.strength, np.ones(x.size, bool), []
    for merit, count in (scan.significance, _PEAKS), (sensitivity, _NEIGHBOURS):
        for _ in range(count):
            if (left := merit * untried).any():
                best = left.argmax()
                clumps.append(np.array([theta_host * strengths[best], x[best], y[best]]))
                untried &= distance(best) > _APART
        strengths = np.full(x.size, scan.strength[top])
    return clumps


def at_best_fit(posterior: Posterior) -> Job:
    """Its job, which starts there."""
    inside = np.clip(posterior.start, posterior.space.lower, posterior.space.upper)
    return posterior.job.with_values(dict(zip(posterior.names, inside, strict=True)))


def with_subhalo(fit: Posterior, clump: Array, theta_host: float) -> Job:
    """Its job, with priors about that clump."""
    reach, job, (b, x, y) = _REACH * theta_host, at_best_fit(fit), map(float, clump)
    parameters: dict[str, Free | float] = {
        "b": Free(b, 0.0, _STRONGEST * theta_host),
        "theta_host": theta_host,
        "center_x": Free(x, x - reach, x + reach),
        "center_y": Free(y, y - reach, y + reach),
    }
    return replace(job, mass=(*job.mass, Component(SUBHALO, parameters)))


def _fitted(fit: Posterior, theta_host: float, clump: Array) -> tuple[float, Arrays]:
    job = with_subhalo(fit, clump, theta_host)
    with threadpool_limits(1):
        allowing = FrozenPosterior(fit.job, exposures_of(fit.job), fit.pilot).model.exposures
        score, theta = nearest_mode(job, allowing)
    values = dict(zip(job.free(), theta, strict=True))
    clump = np.array([values[f"mass{len(fit.job.mass)}.{name}"] for name in _FITTED])
    return score, {"clump": clump, "theta": theta}
