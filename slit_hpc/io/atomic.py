"""Replacing a file so that a reader, or a crash, finds either the old one or the new one."""

import os
import re
import socket
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from glob import escape
from pathlib import Path
from typing import BinaryIO

from slit_hpc.errors import SlitError

PARTIAL = ".partial-"  # begins the name of a file that is still being written
_ABANDONED_SECONDS = 600.0  # without a change, after which a writer on another host counts as dead

_held_back: ContextVar[list[tuple[Path, Path]] | None] = ContextVar("held_back", default=None)


@contextmanager
def staging(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once it is whole and on the disk."""
    remove_abandoned(path.parent, path.name)
    writer = f"{_host()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    partial = path.with_name(f"{PARTIAL}{writer}.{path.name}")
    with together() as files:
        try:
            with _blaming(path):
                yield partial
                _sync(partial)
        except BaseException:
            _discard(partial)
            raise
        files.append((partial, path))


@contextmanager
def together() -> Iterator[list[tuple[Path, Path]]]:
    """Hold back every file that is staged in this block until all of them are whole.

    A kill or a full disk then leaves no part of a set of files, which would block the next try.
    """
    if (files := _held_back.get()) is not None:
        yield files
        return
    token = _held_back.set(files := [])
    try:
        yield files
        for partial, path in files:
            with _blaming(path):
                partial.replace(path)
    finally:
        _held_back.reset(token)
        for partial, _ in files:
            _discard(partial)
    for folder in {path.parent for _, path in files}:
        with suppress(OSError):  # not every file system can sync a folder
            _sync(folder)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield an open temporary file, which replaces `path` once it is whole and on the disk."""
    with staging(path) as partial, open(partial, "x+b") as file:
        yield file


def remove_partials(path: Path) -> None:
    """Delete what killed writers of `path` left behind. The caller must hold its lock."""
    for partial in path.parent.glob(f"{PARTIAL}*.{escape(path.name)}"):
        _discard(partial)


def remove_abandoned(folder: Path, name: str | None = None) -> None:
    """Delete the partial files of that name, or of any, whose writers have died."""
    with suppress(OSError):
        for partial in folder.glob(f"{PARTIAL}*.{escape(name) if name else '*'}"):
            if not _has_live_writer(partial):
                _discard(partial)


def _has_live_writer(partial: Path) -> bool:
    if not (writer := re.match(r"(\w+)-(\d{1,9})-", partial.name.removeprefix(PARTIAL))):
        return False
    try:
        if writer[1] == _host():
            with suppress(PermissionError):
                os.kill(int(writer[2]), 0)
        return time.time() - partial.stat().st_mtime < _ABANDONED_SECONDS
    except OSError:
        return False


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kept = " The previous version is intact." if os.path.exists(path) else ""
        raise SlitError(f"cannot write {path}: {error.strerror or error}.{kept}") from None


def _discard(partial: Path) -> None:
    with suppress(OSError):
        partial.unlink()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
