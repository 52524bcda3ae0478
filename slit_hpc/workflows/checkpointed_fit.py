"""A best fit that is found on a pool's ranks, and kept as one stage of a longer command."""

import logging
from functools import partial

from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool
from slit_hpc.sampling.pilot import Arrays, no_checkpoint, sharing_the_mode
from slit_hpc.sampling.posterior import Posterior, fitted_over
from slit_hpc.sampling.resident import map_over

log = logging.getLogger(__name__)


def checkpointed_fit(
    pool: Pool,
    checkpoint: partial[Arrays],
    job: Job,
    r_pix: float,
    mode: Array | None = None,
) -> Posterior:
    """On the master. A θ in the right `mode` saves the search."""

    def fit() -> Arrays:
        log.info("r_pix %g: finding the best fit", r_pix)
        stages = (
            no_checkpoint
            if mode is None
            else sharing_the_mode(no_checkpoint, {"mode": {"theta": mode}})
        )
        return fitted_over(map_over(pool, job), stages, job, r_pix).pilot.to_arrays()

    with pool.stop.interruptible():
        return Posterior(job, r_pix, PilotState.from_arrays(checkpoint(fit)))
