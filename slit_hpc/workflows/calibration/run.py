"""Running a calibration over a pool, or resuming it."""

import logging
from functools import partial
from typing import Any

from slit_hpc.io.lock import WriterLock
from slit_hpc.parallel.farm import farm
from slit_hpc.parallel.pool import Pool
from slit_hpc.parallel.tasks import Resident
from slit_hpc.workflows.calibration.folder import Folder
from slit_hpc.workflows.calibration.matched_mocks import MatchedMocks
from slit_hpc.workflows.calibration.plan import Plan, Task, Trials
from slit_hpc.workflows.calibration.record import Record
from slit_hpc.workflows.calibration.summary import summarise

log = logging.getLogger(__name__)

_R_PIX = 3  # of the fit to a user's own data, whichever r_pix its mocks get


def calibrate_on(pool: Pool, plan: Plan, folder: Folder) -> dict[str, Any]:
    """On the master: do the fits that are missing, and save and return the summary."""
    from slit_hpc.workflows.calibration.plot import save_plot  # workers have no use for matplotlib

    with WriterLock(folder.setup):
        folder.claim(plan)
        records = farm(pool, plan.tasks(), folder, partial(_trials, pool, plan), _outcome)
        summary = summarise(records)
        folder.save_summary(summary)
        save_plot(records, folder.plot)
    return summary


def _trials(pool: Pool, plan: Plan) -> Resident:
    return pool.install(Trials, plan, _matched_mocks(pool, plan))


def _matched_mocks(pool: Pool, plan: Plan) -> MatchedMocks | None:
    if plan.job is None:
        return None
    log.info("fitting the job's own data, for the mocks to imitate")
    with pool.stop.interruptible():
        return MatchedMocks.of(plan.applied_to(plan.job), _R_PIX)


def _outcome(task: Task, record: Record) -> str:
    label = f"mock {task.mock}, r_pix {task.r_pix:g}, {record.seconds:.0f} s"
    if record.failures:
        return f"{label}: failed: {next(iter(record.failures.values()))}"
    estimates = record.estimates[task.methods[-1]]
    z = max(
        (abs(estimates[k][0] - v) / estimates[k][1] for k, v in record.truth.items()), default=0
    )
    return f"{label}: chi2_nu {record.chi2_nu:.3f}, largest |z| {z:.1f}"
