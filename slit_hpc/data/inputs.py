"""The `[data]` table of a starter job: the user's keys, and what the files and the sky add."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from slit_hpc.data.files import DataFiles
from slit_hpc.data.reader import open_data, read_data
from slit_hpc.model.band import Anchor, Band, BandSettings
from slit_hpc.model.observation import Observation

Entries = dict[str, Any]


@dataclass
class Inputs:
    """A `[data]` table that is being completed, with the source of each key that was added."""

    data: Entries
    sources: dict[str, str] = field(default_factory=dict)
    frame: Anchor | None = None  # of the job's first image, if this is a further one
    guesses: tuple[str, ...] = ()  # what the reader assumed, which the user must confirm

    def add(self, key: str, value: Any, source: str) -> None:
        """Add a key to the table, with a phrase that says where its value came from."""
        self.data[key], self.sources[key] = value, source

    def observe(self, **changes: Any) -> tuple[Observation, DataFiles]:
        """Read the data with some keys changed, and return them with the record of their files."""
        files = open_data({**self.data, **changes}, Path.cwd())
        return read_data(files, self.frame)[0], files

    def band(self, name: str = "") -> Band:
        """Read the data, and return them as the image of a job with that name."""
        return Band(*read_data(open_data(self.data, Path.cwd()), self.frame), BandSettings(name))


def complete_inputs(data: Entries, frame: Anchor | None = None) -> tuple[Inputs, Observation]:
    """Read the user's keys as a job would, and state each key that the reader filled in."""
    inputs = Inputs(dict(data), frame=frame)
    observation, files = inputs.observe()
    inputs.guesses = tuple(files.guesses)
    for key, name in files.names.items():
        if name.extension and key not in files.implied:
            inputs.add(key, str(name), f"{name.path.name}[{name.extension}]")
    for key, implied in files.implied.items():
        inputs.add(key, *implied)
    return inputs, observation
