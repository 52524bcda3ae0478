"""How a lens's folder names other files, so that it finds them again after a move."""

import os
from pathlib import Path

_MOST_LEVELS = 4  # folders up from OUT/lenses/NAME, which reaches two above the survey's


def name_from(folder: Path, path: Path) -> str:
    """Return the name by which a lens's folder refers to a file.

    The name is relative if the file lies near the survey, so that the two can be moved together.
    Otherwise it is absolute.
    """
    real, home = path.parent.resolve() / path.name, folder.resolve()
    relative = os.path.relpath(real, home)
    is_near = Path(relative).parts.count("..") <= min(_MOST_LEVELS, len(home.parents) - 1)
    return relative if is_near else str(path)


def places_of(name: str, folder: Path, home: str) -> list[Path]:
    """Return the places where a named file may be now, the likeliest first.

    `folder` gave the file that name when the folder lay at `home`. The file may have moved along
    with the folder since, or it may have stayed behind.
    """
    name, here = os.path.expanduser(name), folder.resolve()
    then = os.path.normpath(Path(home or here, name))
    moved = os.path.normpath(here / os.path.relpath(then, home or here))
    return [here / name, Path(moved), Path(then)]


def whereabouts(name: str, folder: Path, home: str) -> Path:
    """Return the first place of `places_of` that holds the file, or else the likeliest."""
    if os.path.isfile(folder / name):
        return folder / name
    places = places_of(name, folder, home)
    return next(filter(os.path.isfile, places), places[0])
