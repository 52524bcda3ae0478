"""Whether a file has changed. Its size and date say so quickly, and its content decides."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

Stamp = Sequence[Any]  # size, time of change, and digest


def stamp(path: Path) -> Stamp:
    """Of a file as it is now."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, _digest(path, status.st_size, status.st_mtime_ns)]


def is_unchanged(path: Path, old: Stamp) -> bool:
    """A copy of the file counts as the file."""
    try:
        status = path.stat()
        size, time, digest = old
        return status.st_size == size and (status.st_mtime_ns == time or stamp(path)[2] == digest)
    except OSError:
        return False


@lru_cache(maxsize=256)
def _digest(path: Path, *_: int) -> str:
    """Cached, as many lenses may lie in one mosaic."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
