"""The log-posterior that each rank keeps, so that only θ and the result travel.

Workers import no more than this module needs, which spares them emcee, h5py and astropy.
"""

import math
import pickle
from collections.abc import Mapping, Sequence
from typing import Any

from slit_hpc.errors import SolveError
from slit_hpc.fit.parallel_map import Function, Mapper, ParallelMap, serial_map
from slit_hpc.kernels.compiled import keep_freed_memory
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool
from slit_hpc.profiles.registry import load_plugins
from slit_hpc.sampling.posterior import Posterior, stored_posterior


def or_nan(posterior: Posterior, theta: Array) -> float:
    """Return the log-posterior, or NaN if its solve fails, which a sampler rejects and counts."""
    try:
        return float(posterior(theta))
    except SolveError:
        return math.nan


class ResidentPosterior:
    """A rank's own copy of the log-posterior, built from a chain's stored pilot state."""

    def __init__(
        self, job: Job, r_pix: float, pilot: Mapping[str, Array], name: str = "a chain"
    ) -> None:
        self._posterior = stored_posterior(job, r_pix, pilot, name)
        self._label = "θ = (" + ", ".join(f"{name} = %r" for name in job.free()) + ")"

    def __call__(self, theta: Array) -> float:
        return or_nan(self._posterior, theta)

    def describe(self, theta: Array) -> str:
        """Name a proposal, for the message that reports a rank's failure."""
        return "the proposal " + self._label % tuple(theta.tolist())


class PilotTasks:
    """A function of the pilot fit, which a rank unpickles only after loading the job's plugins."""

    def __init__(self, plugins: Sequence[str], pickled: bytes) -> None:
        load_plugins(plugins)
        keep_freed_memory()
        self._function = pickle.loads(pickled)

    def __call__(self, task: Any) -> Any:
        return self._function(task)

    def describe(self, task: Any) -> str:
        return "the pilot fit"


def map_over(pool: Pool, job: Job) -> ParallelMap:
    """Return the `ParallelMap` by which the master spreads a job's pilot fit over a pool."""

    def parallel_map(function: Function) -> Mapper:
        try:
            pickled = pickle.dumps(function)
        except (pickle.PicklingError, AttributeError, TypeError):  # as with a plugin's own block
            return serial_map(function)
        with pool.stop.sheltered():
            handle = pool.install(PilotTasks, job.plugins, pickled)

        def mapper(tasks: Sequence[Any]) -> list[Any]:
            with pool.stop.sheltered():
                return pool.map(handle, tasks)

        return mapper

    return parallel_map if pool.size > 1 else serial_map
