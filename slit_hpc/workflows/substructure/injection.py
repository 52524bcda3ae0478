"""The share of a subhalo's significance that a smooth fit leaves.

The scan holds the source's weights frozen, but a real fit learns them from the image, and so hides
part of any subhalo. That is measured by adding subhaloes to the user's image, and fitting again.
"""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from slit_hpc.fit.adaptation import Relearning
from slit_hpc.fit.parallel_map import ParallelMap
from slit_hpc.fit.rounds import Round
from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.inversion.solver import Linearised
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.model.settings.scan import SCAN
from slit_hpc.profiles.haloes import SUBHALO, subhalo
from slit_hpc.sampling.pilot import frozen_state
from slit_hpc.sampling.posterior import Posterior
from slit_hpc.workflows.substructure.linear_scan import LinearScan
from slit_hpc.workflows.substructure.response import Response, inner

log = logging.getLogger(__name__)

Clump = dict[str, Any]  # the parameters of one SUBHALO, by name

# A place counts as on the arcs if it needs at most this many times the b of the best place.
_ON_ARCS_FACTOR = 2.5
_REFITS = 2  # the number of times that a short fit learns the weights again
_SLOPE_DRAWS = 20  # the number of draws that measure the determinant's slope


def share_left(
    fit: Posterior,
    scan: LinearScan,
    places: PixelGrid,
    theta_host: float,
    parallel_map: ParallelMap,
) -> float:
    """The median share of a subhalo's significance that is left after a new smooth fit.

    The subhaloes are added one at a time, at random places on the arcs. `scan` is the linear scan
    about `fit`, which says how strong each must be.
    """
    height = min(SCAN.injected_significance, 0.8 * float(scan.expected.max()))
    strengths, (x, y) = scan.limit(height), (axis.ravel() for axis in places.coordinates())
    tried = np.flatnonzero(strengths <= _ON_ARCS_FACTOR * np.nanmin(strengths))
    clumps = [
        {
            "b": theta_host * strengths[i],
            "theta_host": theta_host,
            "center_x": x[i],
            "center_y": y[i],
        }
        for i in np.random.default_rng(fit.job.sampler.seed).choice(tried, SCAN.injections)
    ]
    log.info("adding %d subhaloes in turn, to see how much of each a fit hides", SCAN.injections)
    before, expected = _scores(fit.job, fit.pilot, clumps).T
    shares = (np.array(parallel_map(partial(_score_with, fit))(clumps)) - before) / expected
    log.info("it leaves from %.2f to %.2f of their significance", min(shares), max(shares))
    return float(np.clip(np.median(shares), SCAN.min_share_left, 1))


def _score_with(fit: Posterior, clump: Clump) -> float:
    job = _with_clump(fit, clump)
    with threadpool_limits(1):
        return float(_scores(job, _refitted(job, fit), [clump])[0, 0])


def _scores(job: Job, state: PilotState, clumps: list[Clump]) -> Array:
    """The measured and the expected significance of each clump in σ, shape (clumps, 2).

    The expected one is what a true clump would add to the measured one under frozen weights.
    """
    response, rng, rows = Response(job, state), np.random.default_rng(0), []
    slopes = zip(*(response.draw(rng).determinant for _ in range(_SLOPE_DRAWS)), strict=True)
    pull = response.pull([np.mean(slope, axis=0) for slope in slopes])
    for clump in clumps:
        alpha = [np.array(subhalo(*grid.coordinates(), **clump)) for grid in response.grids]
        expected = inner(response.pull_of(alpha), alpha) ** 0.5
        rows.append((inner(pull, alpha) / expected, expected))
    return np.array(rows)


def _with_clump(fit: Posterior, clump: Clump) -> Job:
    """The fit's job, with the clump's effect on the best source added to each noisy image."""
    job, theta = fit.job, fit.start
    frozen = FrozenPosterior(job, exposures_of(job), fit.pilot)
    unknowns, bands = frozen.solution(theta).unknowns, []
    smooth, bent = (
        frozen.model.at(theta, c).system for c in (None, ComponentValues("", SUBHALO, clump))
    )
    for band, exposure in zip(job.bands.values(), smooth.exposures, strict=True):
        change = bent.image(exposure, unknowns) - smooth.image(exposure, unknowns)
        image = band.observation.image + exposure.embed(change)
        bands.append(replace(band, observation=replace(band.observation, image=image)))
    return job.with_bands(bands)


def _refitted(job: Job, fit: Posterior) -> PilotState:
    """The state after a short fit of `job`, which keeps the grid and the fixed light of `fit`."""
    model, theta, latest = FrozenPosterior(job, exposures_of(job), fit.pilot).model, fit.start, None
    for done in range(_REFITS + 1):
        latest = Round(model, Relearning(model, theta, fit.r_pix).first, theta, latest)
        if done < _REFITS:
            latest.add_determinant()
            theta = latest.descend()[0].theta
    assert latest
    linearised = Linearised(latest.objective.solver, latest.start.x, latest.expansion.response)
    return frozen_state(
        model.job, model.exposures, model.layouts, theta, fit.covariance, linearised
    )
