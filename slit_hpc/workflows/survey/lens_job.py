"""A lens's job file as the survey keeps it: the files that it names, and small edits to it."""

import re
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from slit_hpc.data.fits.images import FitsName
from slit_hpc.data.words import match
from slit_hpc.errors import InputError
from slit_hpc.io.atomic import replacing
from slit_hpc.io.jobfile.toml_file import read_text

Slot = tuple[Any, str | int]  # a table or a list of the job, and a key or an index in it

_NO_FILES = ("name", "same_source_as", "structure_from", "shape")


class LensJob:
    """A job file that keeps its comments and its layout through every edit."""

    def __init__(self, path: Path) -> None:
        """Read the job. One that is not TOML counts as empty, and the fit reports the fault."""
        self._path = path
        try:
            self._document = tomlkit.parse(read_text(path))
        except (InputError, TOMLKitError):
            self._document = tomlkit.document()
        self._text = tomlkit.dumps(self._document)

    def files(self) -> Iterator[Path]:
        """Yield each file that the job names and that exists, its plugins among them."""
        for holder, key in self._slots():
            try:
                yield FitsName.parse(str(holder[key]), self._path.parent).path
            except InputError:
                continue

    def plugins(self) -> list[str]:
        """Return the names of the job's plugins, which are modules or files."""
        return [str(holder[key]) for holder, key in self._slots("plugins")]

    def rename_files(self, new_name: Callable[[str], str]) -> None:
        """Replace each file's name. An extension in brackets after it stays."""
        for holder, key in self._slots():
            name, extension = re.findall(r"(?s)^(.*?)(\[[^\[\]/]+\])?$", str(holder[key]))[0]
            if name and (new := new_name(name)) != name:
                holder[key] = new + extension

    def has(self, table: str) -> bool:
        """Tell whether the job has a table of this name, in any letter case."""
        return bool(match(table, self._document))

    def state(self, table: str, entries: Mapping[str, Any] | None) -> None:
        """Set some keys of a table, or remove the whole table if `entries` is None."""
        name = match(table, self._document) or table
        if entries is None:
            self._document.pop(name, None)
        elif isinstance(self._document.setdefault(name, {}), MutableMapping):
            stated = self._document[name]
            stated.update({match(key, stated) or key: value for key, value in entries.items()})

    def save(self) -> None:
        """Write the file, if anything has changed."""
        if self._text and (text := tomlkit.dumps(self._document)) != self._text:
            with replacing(self._path) as file:
                file.write(text.encode())

    def _slots(self, *tables: str) -> Iterator[Slot]:
        for table in tables or ("plugins", "data"):
            if name := match(table, self._document):
                yield from _texts(self._document, name)


def _texts(holder: Any, key: str | int) -> Iterator[Slot]:
    """Yield the place of every text at or below a key that may be the name of a file."""
    value = holder[key]
    if isinstance(value, str):
        if "\0" not in value and not match(str(key), _NO_FILES):
            yield holder, key
    elif isinstance(value, Mapping | list):
        for inner in list(value) if isinstance(value, Mapping) else range(len(value)):
            yield from _texts(value, inner)
