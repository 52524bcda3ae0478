"""Running a calibration over a pool, or resuming it."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

from slit_hpc.io.lock import WriterLock
from slit_hpc.io.output_file import writing
from slit_hpc.parallel.farm import Store, farm
from slit_hpc.parallel.pool import Pool
from slit_hpc.parallel.tasks import Resident
from slit_hpc.results.report.style import styled
from slit_hpc.workflows.calibration.folder import Folder
from slit_hpc.workflows.calibration.matched_mocks import MatchedMocks
from slit_hpc.workflows.calibration.plan import Plan, Task, Trials
from slit_hpc.workflows.calibration.record import Record
from slit_hpc.workflows.calibration.result import Calibration
from slit_hpc.workflows.calibration.summary import summarise

log = logging.getLogger(__name__)

_TRUTH_R_PIX = 3  # of the fit to a user's own data, whichever r_pix its mocks are fitted at


class _NoFolder:
    """The store of a calibration that keeps nothing on disk."""

    def load(self, task: Task) -> None:
        return None

    def save(self, task: Task, result: Record) -> None:
        pass


def calibrate_on(pool: Pool, plan: Plan, out: Path | None) -> Calibration:
    """Do the plan's fits that the folder `out` lacks, and write the results there.

    Call this on the pool's master.
    """
    plan.check()
    if out is None:
        return _fitted(pool, plan, _NoFolder())
    folder = Folder(out)
    with WriterLock(folder.setup):
        folder.claim(plan)
        calibration = _fitted(pool, plan, folder)
        folder.save_summary(calibration.summary)
        with styled(), writing(folder.plot, overwrite=True) as temporary:
            calibration.plot().savefig(temporary)
    return replace(calibration, path=folder.summary, picture=folder.plot)


def _fitted(pool: Pool, plan: Plan, store: Store) -> Calibration:
    records = farm(pool, plan.tasks(), store, partial(_trials, pool, plan), _outcome)
    return Calibration(tuple(records), summarise(records))


def _trials(pool: Pool, plan: Plan) -> Resident:
    return pool.install(Trials, plan, _matched_mocks(pool, plan))


def _matched_mocks(pool: Pool, plan: Plan) -> MatchedMocks | None:
    if plan.job is None:
        return None
    log.info("fitting the job's own data, for the mocks to imitate")
    with pool.stop.interruptible():
        return MatchedMocks.of(plan.applied_to(plan.job), _TRUTH_R_PIX)


def _outcome(task: Task, record: Record) -> str:
    label = f"mock {task.mock}, r_pix {task.r_pix:g}, {record.seconds:.0f} s"
    if record.failures:
        return f"{label}: failed: {next(iter(record.failures.values()))}"
    estimates = record.estimates[task.methods[-1]]
    z = max(
        (abs(estimates[k][0] - v) / estimates[k][1] for k, v in record.truth.items()), default=0
    )
    return f"{label}: chi2_nu {record.chi2_nu:.3f}, largest |z| {z:.1f}"
