"""Versioned HDF5 files, written whole and read without HDF5's own file locks."""

import errno
import io
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import h5py

from slit_hpc.errors import InputError, SlitError
from slit_hpc.io.atomic import replacing

T = TypeVar("T")

_PASSING_ERRORS = (errno.ESTALE, errno.EIO, errno.EAGAIN)  # of network disks
_ATTEMPTS = 4
DAMAGE = (LookupError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError)


@contextmanager
def create(path: Path, version: int) -> Iterator[h5py.File]:
    """Yield a new HDF5 file, which replaces `path` when the block ends without an error."""
    with replacing(path) as file:
        sink = _Sink(file)
        try:
            with h5py.File(sink, "w") as root:
                root.attrs["format_version"] = version
                yield root
        finally:
            if sink.error:  # which is also the cause of whatever HDF5 made of it
                raise sink.error


def read(path: Path, kind: str, version: int, parse: Callable[[h5py.File], T]) -> T:
    """Open a file of at most that format version, and return what `parse` makes of it.

    `parse` sees one snapshot, even if a writer replaces the file meanwhile. `kind` names the file
    in messages. The passing errors of network disks are retried.
    """
    for attempt in range(_ATTEMPTS):
        try:
            with open(path, "rb") as file, h5py.File(file, "r") as root:
                if (stored := int(root.attrs["format_version"])) > version:
                    raise InputError(
                        f"{path} has format {stored}, and this release reads formats up to "
                        f"{version}. Upgrade slit_hpc."
                    )
                return parse(root)
        except InputError:
            raise
        except (OSError, *DAMAGE) as error:
            failure = error
            if getattr(error, "errno", None) not in _PASSING_ERRORS:
                break
            time.sleep(0.2 * attempt)
    if isinstance(failure, OSError) and failure.errno:
        kind_of_error = SlitError if failure.errno in _PASSING_ERRORS else InputError
        raise kind_of_error(f"cannot open {path}: {failure.strerror}. It was left as it is.")
    raise InputError(f"{path} is not a {kind}, or is damaged ({failure}). It was left as it is.")


class _Sink(io.RawIOBase):
    """Holds back the first write error until HDF5, which recovers badly from one, has closed."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: OSError | None = None

    def _attempt(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return 0 if self.error else operation(*arguments)
        except OSError as error:
            self.error = error
            return 0

    def write(self, data: Any) -> int:
        self._attempt(self._file.write, data)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        return self._attempt(self._file.readinto, buffer)  # type: ignore[attr-defined]

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._attempt(self._file.seek, offset, whence)

    def tell(self) -> int:
        return self._attempt(self._file.tell)

    def truncate(self, size: int | None = None) -> int:
        return self._attempt(self._file.truncate, size)
