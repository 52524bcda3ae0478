"""Replacing a file so that a reader, or a crash, finds either the old one or the new one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import escape
from pathlib import Path
from typing import BinaryIO

from slit_hpc.errors import SlitError


@contextmanager
def staging(path: Path) -> Iterator[Path]:
    """A path to write, which takes the place of `path` once it is whole and on the disk."""
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield partial
        _sync(partial)
        partial.replace(path)
    except OSError as error:
        kept = " The previous version is intact." if os.path.exists(path) else ""
        raise SlitError(f"cannot write {path}: {error.strerror or error}.{kept}") from None
    finally:
        with suppress(OSError):
            partial.unlink()
    with suppress(OSError):  # not every file system can sync a folder
        _sync(path.parent)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Like `staging`, with the file open."""
    with staging(path) as partial, open(partial, "x+b") as file:
        yield file


def remove_partials(path: Path) -> None:
    """Delete what killed writers of `path` left behind. The caller must hold its lock."""
    for partial in path.parent.glob(f".partial-*.{escape(path.name)}"):
        with suppress(OSError):
            partial.unlink()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
