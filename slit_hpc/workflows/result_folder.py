"""The folder of a scan or a comparison, where no earlier result is lost or passes for a new one."""

import json
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from slit_hpc.errors import InputError
from slit_hpc.io.chain_store.stage_checkpoints import StageCheckpoints
from slit_hpc.io.lock import WriterLock
from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool
from slit_hpc.results.folder import write_folder
from slit_hpc.results.provenance import Damaged, Summary, mismatch, read_summary
from slit_hpc.sampling.pilot import Checkpoint, no_checkpoint

log = logging.getLogger(__name__)


@contextmanager
def claimed(folder: Path | None, stems: Sequence[str], jobs: Sequence[Job]) -> Iterator[None]:
    """Check that `folder` may take the results of these jobs, make it, and lock it for the block.

    `stems` name the results that it may hold, and the first names the lock. With no folder, this
    does nothing.
    """
    if folder is None:
        yield
        return
    _check_results(folder, stems, jobs)
    write_folder(folder, {})
    with WriterLock(folder / stems[0]):
        yield


def checkpoint_in(folder: Path | None, name: str, job: Job, pool: Pool) -> Checkpoint:
    """The store of a job's finished stages in a claimed folder. With none, it keeps nothing."""
    return StageCheckpoints(folder / name, job, pool.stop.sheltered) if folder else no_checkpoint


def _check_results(folder: Path, stems: Iterable[str], jobs: Sequence[Job]) -> None:
    """Refuse a folder in which any STEM.json was made from other jobs or another likelihood."""
    for path in (folder / f"{stem}.json" for stem in stems):
        with suppress(Damaged):  # `write_result` keeps such a file too
            if cause := mismatch(read_summary(path), jobs):
                raise InputError(
                    f"{path} is an earlier result that cannot be resumed: {cause}. It is left as "
                    "it is. Choose another --out."
                )


def write_result(folder: Path, stem: str, summary: Summary, files: Mapping[str, bytes]) -> None:
    """Write STEM.json and its `files`. An earlier result that differs is copied to `earlier/N`."""
    path, content = folder / f"{stem}.json", json.dumps(summary, indent=1).encode()
    if path.is_file() and path.read_bytes() != content:
        aside = next(p for n in count(1) if not (p := folder / "earlier" / str(n)).exists())
        earlier = (name for name in (*files, path.name) if (folder / name).is_file())
        write_folder(aside, {name: (folder / name).read_bytes() for name in earlier})
        log.warning("the earlier result in %s differs, and is kept in %s", folder, aside)
    write_folder(folder, {**files, path.name: content})
