"""A pilot fit that starts from the stages that an earlier fit has kept.

A fit has three stages. The search for the mode does not depend on r_pix. The refit learns the
source's weights at one r_pix, and the last stage measures the errors. Each is deterministic, so a
fit that takes a stage from a file ends with the same bits as one that runs it.
"""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from slit_hpc.fit.parallel_map import ParallelMap
from slit_hpc.io.chain_store.kept_fit import (
    KeptFit,
    Unusable,
    kept_fit_path,
    kept_fit_paths,
    read_kept_fit,
)
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.sampling.pilot import MODE, Arrays, Checkpoint
from slit_hpc.sampling.posterior import Posterior, fitted_over

log = logging.getLogger(__name__)

FINISHED = "finished"  # the name of the last stage, whose arrays are the whole pilot state


def usual_folders(job: Job) -> list[Path]:
    """Return the folders in which a job's fits are kept: the job file's, and the current one."""
    return [job.path.parent, Path()] if job.path else [Path()]


def find_kept_fit(job: Job, r_pix: float, folders: Sequence[Path]) -> KeptFit | None:
    """Return a fit of the job that one of the folders keeps, if possible one at that r_pix."""
    expected = [kept_fit_path(folder, job, r_pix) for folder in folders]
    paths = [path for folder in folders for path in kept_fit_paths(folder, job)]
    for path in sorted(dict.fromkeys(paths), key=lambda path: path not in expected):
        try:
            return read_kept_fit(path, job)
        except Unusable as reason:
            if job.path and path == expected[0]:
                log.info("r_pix %g: not using %s, as %s", r_pix, path, reason)
    return None


def finished_fit(r_pix: float, mode: Array | None, pilot: PilotState) -> KeptFit:
    """Return what is kept of a fit that has ended: its mode, if known, and its pilot state."""
    first = {} if mode is None else {MODE: {"theta": mode}}
    return KeptFit(r_pix, {**first, FINISHED: pilot.to_arrays()})


def stages_to_reuse(kept: KeptFit | None, r_pix: float) -> dict[str, Arrays]:
    """Return the stages of a kept fit that hold at that r_pix, and log that they are used."""
    if kept is None:
        return {}
    stages = {k: v for k, v in kept.stages.items() if k == MODE or kept.r_pix == r_pix}
    source = f"the fit that is kept in {kept.path}" if kept.path else "the fit that was given"
    if FINISHED in stages:
        log.info("r_pix %g: using %s", r_pix, source)
    elif kept.r_pix == r_pix:
        log.info("r_pix %g: resuming %s", r_pix, source)
    elif stages:
        log.info("r_pix %g: skipping the search, and starting from the mode of %s", r_pix, source)
    return stages


def fitted_after(
    stages: dict[str, Arrays],
    parallel_map: ParallelMap,
    checkpoint: Checkpoint,
    job: Job,
    r_pix: float,
) -> Posterior:
    """Fit a job, and run through `checkpoint` only the stages that `stages` lacks."""
    if FINISHED in stages:
        return Posterior(job, r_pix, PilotState.from_arrays(stages[FINISHED]))

    def missing_only(name: str, stage: Callable[[], Arrays]) -> Arrays:
        return stages.get(name) or checkpoint(name, stage)

    return fitted_over(parallel_map, missing_only, job, r_pix)
