"""The reference lenses, points from their posteriors, and both codes' times at those points."""

from argparse import Namespace
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from benchmarks.measure import timed
from benchmarks.slitronomy_peer import N_SCALES, Slitronomy
from slit_hpc.io.jobfile.reader import load_job
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Component
from slit_hpc.model.job import Job
from slit_hpc.sampling.posterior import Posterior
from slit_hpc.sampling.proposal import Gaussian
from slit_hpc.sampling.sampler import Target, empty_trace, extend

_STEPS = 6  # the walkers start from the Laplace fit, so they have little to forget


class Sampled(NamedTuple):
    posterior: Posterior
    points: Array


class Race(NamedTuple):
    """CPU seconds for one proposal."""

    ours: float
    peer: float
    peer_chi2_nu: float

    def columns(self) -> dict[str, float]:
        times = {"slit_hpc (ms)": 1e3 * self.ours, "SLITronomy (ms)": 1e3 * self.peer}
        return {**times, "Ratio": self.peer / self.ours}


class Cases:
    """The command's options, and the fits that its sections share."""

    def __init__(self, options: Namespace) -> None:
        self.options = options
        self._sampled: dict[tuple[str, int, str], Sampled] = {}

    def job(self, case: str, solver: str = "reweighted", name: str = "job.toml") -> Job:
        job = load_job(self.options.data / case / name)
        return replace(job, source=replace(job.source, solver=solver))

    def sampled(self, case: str, r_pix: int, solver: str = "reweighted") -> Sampled:
        key = case, r_pix, solver
        if key not in self._sampled:
            self._sampled[key] = self.sample(Posterior(self.job(case, solver), r_pix))
        return self._sampled[key]

    def sample(self, posterior: Posterior) -> Sampled:
        """The walkers' last positions in a short run of the product's sampler."""
        space, count = posterior.space, self.options.points
        laplace = Gaussian.of(posterior.start, posterior.covariance)
        target = Target(lambda rows: list(map(posterior, rows)), laplace, space.lower, space.upper)
        walkers = max(count, 2 * len(posterior.names))
        *_, trace = islice(extend(empty_trace(walkers, len(posterior.names), 0), target), _STEPS)
        return Sampled(posterior, trace.samples[-1, :count])

    def race(self, sampled: Sampled, lens_light: bool = False) -> Race:
        """Mean times. The codes take turns, so that a slow spell of the machine hits both."""
        posterior, points = sampled
        Slitronomy(posterior.job, 1).solve(points[0])  # which compiles its kernels
        peer = Slitronomy(posterior.job, int(posterior.r_pix), lens_light)
        ours, theirs = [], []
        for batch in np.array_split(points, self.options.peer_points):
            theirs.append(timed(peer.solve, batch[0]))
            ours += [timed(posterior, theta).cpu for theta in batch]
        seconds = np.mean([solve.cpu for solve in theirs])
        return Race(float(np.mean(ours)), float(seconds), theirs[0].result)


def with_starlet_lens(job: Job) -> Job:
    """The job with a pixelated lens light in place of its own."""
    return replace(job, lens_light=(Component("STARLETS", options={"n_scales": N_SCALES}),))
