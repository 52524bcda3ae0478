"""A run keeps the data that it began with, even if a later release reads its inputs better."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from slit_hpc.errors import SlitError
from slit_hpc.io.chain_store.chain_file import chain_paths, read_chain
from slit_hpc.io.chain_store.job_changes import data_differences, listing
from slit_hpc.io.jobfile.earlier import same_inputs
from slit_hpc.model.job import Job

log = logging.getLogger(__name__)


def stored_job(folder: Path) -> Job | None:
    """That of the first chain in a run's folder that can be read."""
    for path in chain_paths(folder).values() if folder.is_dir() else ():
        with suppress(SlitError):
            return read_chain(path).job
    return None


def as_stored(job: Job, folder: Path) -> Job:
    """The job with the run's own arrays, if those are from the same inputs."""
    stored = stored_job(folder)
    if not stored or not (changes := data_differences(stored.observation, job.observation)):
        return job
    has_moved = not np.allclose(
        stored.observation.grid.matrix, job.observation.grid.matrix, 1e-9, 0
    )
    if has_moved or not same_inputs(stored.origin, job.origin.data, Path.cwd()):
        return job
    log.warning(
        "%s goes on with the data that it stored. Its inputs are unchanged, but this release "
        "reads them differently, so a new run would be better:%s",
        *(folder, listing(changes)),
    )
    origin = replace(stored.origin, path=job.origin.path, text=job.origin.text)
    return replace(job, observation=stored.observation, origin=origin)
