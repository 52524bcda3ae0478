"""Tells whether a file has changed. Its content is read only if its times or inode differ."""

import hashlib
import os
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

Stamp = Sequence[Any]  # size, the file system's marks, and digest


def stamp(path: Path) -> Stamp:
    """Return a file's present size, inode and times, and the digest of its content."""
    status = path.stat()
    return [status.st_size, _marks(status), _digest(path, _marks(status))]


def has_changed(path: Path, old: Stamp) -> bool:
    """Tell whether a file differs from its stamp. A copy does not, nor does a missing file."""
    try:
        status = path.stat()
        size, marks, digest = old
        return status.st_size != size or (_marks(status) != marks and stamp(path)[2] != digest)
    except OSError:
        return False


def same_content(one: Stamp, other: Stamp) -> bool:
    """Tell whether two stamps are of files with the same bytes."""
    return bool(one[2] == other[2])


def _marks(status: os.stat_result) -> str:
    """Return a file's inode, size and times. Archives give many files one date, so all count."""
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


@lru_cache(maxsize=256)
def _digest(path: Path, _marks: str) -> str:
    """Return the digest of a file's content. It is cached, as many lenses may share a mosaic."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
