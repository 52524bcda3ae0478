"""Puts a lens's earlier results out of the way of a new fit, so that none is overwritten."""

import itertools
import shutil
from collections.abc import Sequence
from pathlib import Path

from slit_hpc.workflows.survey.record import JOB, RECORD


def set_aside(folder: Path, paths: Sequence[Path], *, with_last: bool = False) -> None:
    """Move files of an earlier fit into a new folder within `folder`, such as earlier1.

    `with_last` adds them to the last such folder, if it holds the rest of the same fit. The record
    is copied and not moved, since a job with no record beside it would count as the user's own.
    """
    if not (paths := [path for path in paths if path.exists()]):
        return
    number = next(n for n in itertools.count(1) if not (folder / f"earlier{n}").exists())
    last, aside = folder / f"earlier{number - 1}", folder / f"earlier{number}"
    names = (JOB, *(path.name for path in paths))
    if with_last and last.is_dir() and not any((last / name).exists() for name in names):
        aside = last
    aside.mkdir(exist_ok=True)
    for path in sorted(paths, key=lambda file: (file.name != RECORD, file.name != JOB)):
        if path.name == RECORD:
            shutil.copyfile(path, aside / RECORD)
        else:
            path.rename(aside / path.name)
