"""Writing a file so that a failure leaves nothing half-written, and nothing is lost unasked."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from slit_hpc.errors import InputError, SlitError
from slit_hpc.io.atomic import staging

_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO)


def check_new(*paths: Path, remedy: str = "choose another name, or move it away") -> None:
    """Refuse paths that are taken. An empty file holds nothing to lose."""
    for path in paths:
        if path.is_dir() or (path.exists() and path.stat().st_size):
            raise InputError(f"{path} already exists; {remedy}")


def make_folder(folder: Path) -> None:
    """Make a folder if it does not exist, and check that it can be written in."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"cannot make the folder {folder}: a file is in its way") from None
    except OSError as error:
        kind = SlitError if error.errno in _DISK_FAULTS else InputError
        raise kind(f"cannot make the folder {folder}: {error.strerror}") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {folder}: the folder is read-only")


@contextmanager
def writing(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it unless the block raises an error."""
    if not overwrite or path.is_dir():
        check_new(path)
    make_folder(path.parent)
    with staging(path) as temporary:
        yield temporary
