"""The folder of a scan or an evidence, where no earlier result is lost or passes for a new one."""

import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from slit_hpc.errors import InputError
from slit_hpc.model.job import Job
from slit_hpc.results.folder import write_folder
from slit_hpc.results.provenance import Damaged, Summary, mismatch, read_summary

log = logging.getLogger(__name__)


def check_results(folder: Path, stems: Iterable[str], jobs: Sequence[Job]) -> None:
    """Refuse a folder whose results of those names are of other jobs, or of another likelihood."""
    for path in (folder / f"{stem}.json" for stem in stems):
        with suppress(Damaged):  # `write_result` keeps such a file too
            if cause := mismatch(read_summary(path), jobs):
                raise InputError(
                    f"{path} is an earlier result that cannot be resumed: {cause}. It is left as "
                    "it is. Choose another --out."
                )


def write_result(folder: Path, stem: str, summary: Summary, files: Mapping[str, bytes]) -> None:
    """Write a summary and the files that go with it, after copying aside any that it changes."""
    path, content = folder / f"{stem}.json", json.dumps(summary, indent=1).encode()
    if path.is_file() and path.read_bytes() != content:
        aside = next(p for n in count(1) if not (p := folder / "earlier" / str(n)).exists())
        earlier = (own for name in (*files, path.name) if (own := folder / name).is_file())
        write_folder(aside, {own.name: own.read_bytes() for own in earlier})
        log.warning("the earlier result in %s differs, and is kept in %s", folder, aside)
    write_folder(folder, {**files, path.name: content})
