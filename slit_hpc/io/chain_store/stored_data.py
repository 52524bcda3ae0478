"""A run keeps the data that it began with, even if a later release reads its inputs better."""

import logging
from contextlib import suppress
from dataclasses import replace
from itertools import starmap
from pathlib import Path

import numpy as np

from slit_hpc.errors import SlitError
from slit_hpc.io.chain_store.chain_file import chain_paths, read_chain
from slit_hpc.io.chain_store.job_changes import data_differences, listing
from slit_hpc.io.jobfile.earlier import same_inputs
from slit_hpc.model.job import Band, Job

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
    if not stored or len(stored.bands) != len(job.bands):
        return job
    pairs = list(zip(stored.bands.values(), job.bands.values(), strict=True))
    if not (changes := data_differences(stored, job)) or not all(starmap(_same_inputs, pairs)):
        return job
    log.warning(
        "%s goes on with the data that it stored. Its inputs are unchanged, but this release "
        "reads them differently, so a new run would be better:%s",
        *(folder, listing(changes)),
    )
    return job.with_bands(replace(old, settings=new.settings) for old, new in pairs)


def _same_inputs(old: Band, new: Band) -> bool:
    has_moved = not np.allclose(old.observation.grid.matrix, new.observation.grid.matrix, 1e-9, 0)
    return not has_moved and same_inputs(old.origin, new.origin.data, Path.cwd())
