"""Whether a file has changed. The file system says so quickly, and the content decides."""

import hashlib
import os
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

Stamp = Sequence[Any]  # size, the file system's marks, and digest


def stamp(path: Path) -> Stamp:
    """The stamp of a file as it is now."""
    status = path.stat()
    return [status.st_size, _marks(status), _digest(path, _marks(status))]


def has_changed(path: Path, old: Stamp) -> bool:
    """Whether a file is known to differ. A copy of it does not, and nor does one that is away."""
    try:
        status = path.stat()
        size, marks, digest = old
        return status.st_size != size or (_marks(status) != marks and stamp(path)[2] != digest)
    except OSError:
        return False


def same_content(one: Stamp, other: Stamp) -> bool:
    """Whether two stamps are of files with the same bytes."""
    return bool(one[2] == other[2])


def _marks(status: os.stat_result) -> str:
    """The date alone would not do, as archives and copies give many files the same one."""
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


@lru_cache(maxsize=256)
def _digest(path: Path, _marks: str) -> str:
    """Cached, as many lenses may lie in one mosaic."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
