"""How a lens's folder names other files, so that it finds them again after a move."""

import os
from pathlib import Path

_MOST_LEVELS = 4  # up from OUT/lenses/NAME, which reaches the folder two above the survey's


def name_from(folder: Path, path: Path) -> str:
    """A file's name as seen from a lens's folder: relative if it is near, and else absolute."""
    real, home = path.parent.resolve() / path.name, folder.resolve()
    relative = os.path.relpath(real, home)
    is_near = Path(relative).parts.count("..") <= min(_MOST_LEVELS, len(home.parents) - 1)
    return relative if is_near else str(path)


def places_of(name: str, folder: Path, home: str) -> list[Path]:
    """Where a file may be that a folder named so when it lay at `home`, the likeliest first.

    The file may have moved along with the folder, or it may have stayed behind.
    """
    name, here = os.path.expanduser(name), folder.resolve()
    then = os.path.normpath(Path(home or here, name))
    moved = os.path.normpath(here / os.path.relpath(then, home or here))
    return [here / name, Path(moved), Path(then)]


def whereabouts(name: str, folder: Path, home: str) -> Path:
    """The first of those places that holds the file, or else the likeliest."""
    if os.path.isfile(folder / name):
        return folder / name
    places = places_of(name, folder, home)
    return next(filter(os.path.isfile, places), places[0])
