"""A best fit that is found on a pool's ranks, and kept as one stage of a longer command."""

import logging
from functools import partial

from slit_hpc.inference.fitting.pilot import Arrays, sharing_the_mode, unkept
from slit_hpc.inference.likelihood.pilot_state import PilotState
from slit_hpc.inference.posterior import Posterior, fitted_over
from slit_hpc.inference.sampling.resident import spread_over
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool

log = logging.getLogger(__name__)


def kept_fit(
    pool: Pool,
    keep: partial[Arrays],
    job: Job,
    r_pix: float,
    mode: Array | None = None,
) -> Posterior:
    """On the master. A θ in the right `mode` saves the search."""

    def fit() -> Arrays:
        log.info("r_pix %g: finding the best fit", r_pix)
        stages = unkept if mode is None else sharing_the_mode(unkept, {"mode": {"theta": mode}})
        return fitted_over(spread_over(pool, job), stages, job, r_pix).pilot.to_arrays()

    with pool.stop.interruptible():
        return Posterior(job, r_pix, PilotState.from_arrays(keep(fit)))
