"""An output folder that may be written again, but never over a user's own files."""

from collections.abc import Mapping
from pathlib import Path

from slit_hpc.errors import InputError
from slit_hpc.io.atomic import PARTIAL, remove_abandoned, together
from slit_hpc.io.output_file import writing

_MARK = ".slit_hpc"  # the file that shows a folder to have been written by this program
FORMAT_VERSION = 1  # which that file states


def check_folder(folder: Path) -> None:
    """Refuse anything but a new folder, an empty one, or one that `write_folder` made."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; choose a folder with --out")
    names = [path.name for path in folder.iterdir()] if folder.exists() else []
    if _MARK not in names and not all(name.startswith(PARTIAL) for name in names):
        raise InputError(f"{folder} holds other files; choose a new or empty folder with --out")


def write_folder(folder: Path, contents: Mapping[str, bytes]) -> list[Path]:
    """Write all of the files or none, and clear away what a killed writer has left."""
    check_folder(folder)
    remove_abandoned(folder)
    with together():
        for name, content in {_MARK: b"format %d\n" % FORMAT_VERSION, **contents}.items():
            with writing(folder / name, overwrite=True) as temporary:
                temporary.write_bytes(content)
    return [folder / name for name in contents]
