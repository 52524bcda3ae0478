"""One writer for a file, also on shared disks whose locks are missing or local to a node.

On one host the kernel's lock decides, and it dies with its holder. Between hosts, or without
kernel locks, a heartbeat decides: the holder keeps rewriting the lock file, and a newcomer
takes over once that has stopped.
"""

import fcntl
import logging
import os
import socket
import threading
import time
import uuid
import weakref
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from slit_hpc.errors import Busy, SlitError

log = logging.getLogger(__name__)

BEAT_SECONDS = 1.0  # between two rewritings of the lock file
SILENCE_SECONDS = 10.0  # after which a holder on another host is taken for dead


class Holder(NamedTuple):
    """The process that holds a lock, as the one line of the lock file states it."""

    host: str
    pid: str
    token: str
    beat: str

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"


class WriterLock:
    """A context manager that lets only one process write `path`, and raises `Busy` in others."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, _lock_file(path)
        self._token = uuid.uuid4().hex
        self._descriptor = -1
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)

    def __enter__(self) -> "WriterLock":
        try:
            while not self._acquire():
                self._close()
            self._beat(0)
        except OSError as error:
            self._close()
            raise SlitError(f"cannot write {self._file}: {error.strerror}") from None
        except BaseException:
            self._close()
            raise
        _held.add(self)
        self._heart.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            if self._is_current():
                self._file.unlink()
        self._close()

    def verify(self) -> None:
        """Raise if another process has taken over, as it may while this one is suspended."""
        holder = _read(self._file)
        if holder and holder.token != self._token:
            raise SlitError(f"{holder} has taken over {self._path}, so this run ends")

    def _acquire(self) -> bool:
        """Take the lock. Return False if the lock file changed meanwhile, and must be reopened."""
        self._descriptor = os.open(self._file, os.O_RDWR | os.O_CREAT, 0o666)
        granted = _try_kernel_lock(self._descriptor)
        if not self._is_current():
            return False
        holder = _read(self._file)
        nearby = holder is None or holder.host == socket.gethostname()
        if nearby and granted is False:
            raise self._refusal(holder)
        if holder is None or (nearby and granted):
            return True
        log.info("%s was locked by %s; checking that it has ended", self._path, holder)
        deadline = time.monotonic() + SILENCE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 4)
            if (latest := _read(self._file)) is None:
                return False
            if latest != holder:
                raise self._refusal(latest)
        self._file.unlink(missing_ok=True)
        return False

    def _refusal(self, holder: Holder | None) -> Busy:
        return Busy(
            f"{self._path} is being written by {holder or 'another process'}. "
            "Wait for it to end, or choose another folder."
        )

    def _is_current(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), self._file.stat())
        except FileNotFoundError:
            return False

    def _beat(self, number: int) -> None:
        line = f"{socket.gethostname()} {os.getpid()} {self._token} {number}"
        os.pwrite(self._descriptor, f"{line:<127}\n".encode(), 0)
        os.fsync(self._descriptor)

    def _keep_beating(self) -> None:
        for number in count(1):
            if self._released.wait(BEAT_SECONDS):
                return
            with suppress(OSError):  # the next checkpoint reports a failing disk
                self._beat(number)

    def _close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1


def active_writer(path: Path) -> Holder | None:
    """Return the process that seems to be writing `path`, without disturbing it by a lock."""
    holder = _read(_lock_file(path))
    try:
        if holder and holder.host == socket.gethostname():
            with suppress(PermissionError):
                os.kill(int(holder.pid), 0)
        age = time.time() - _lock_file(path).stat().st_mtime
    except (OSError, ValueError):
        return None
    return holder if age < 6 * SILENCE_SECONDS else None  # clocks differ between hosts


def guarded_name(name: str) -> str:
    """The name of the file that a lock file guards. Other names stay as they are."""
    return (
        name[1:].removesuffix(".lock") if name.startswith(".") and name.endswith(".lock") else name
    )


def _lock_file(path: Path) -> Path:
    return path.with_name(f".{path.name}.lock")


def _read(file: Path) -> Holder | None:
    try:
        return Holder(*file.read_text().split())
    except (OSError, TypeError, UnicodeError):
        return None


def _try_kernel_lock(descriptor: int) -> bool | None:
    """Return whether the kernel grants the lock, or None if the file system has no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _let_go_in_child() -> None:
    """Close the locks in a forked worker, which would otherwise keep those of a dead master."""
    for lock in _held:
        lock._close()


_held: "weakref.WeakSet[WriterLock]" = weakref.WeakSet()
os.register_at_fork(after_in_child=_let_go_in_child)
