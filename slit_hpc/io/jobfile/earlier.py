"""Whether a `[data]` table names the very inputs from which a stored job was made.

A corrected reader may make other arrays of them, or refuse them. A chain then goes on with its own.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.archive import complete
from slit_hpc.io.jobfile.data_files import DataFiles
from slit_hpc.io.jobfile.data_table import open_data
from slit_hpc.io.jobfile.toml_file import literal
from slit_hpc.model.job import Origin

# The other arrays lie on the image's pixels.
_WHOLE = ("psf", "psf_stars", "psf_variance", "correlation", "sky_image")


def same_inputs(stored: Origin, content: Any, folder: Path) -> bool:
    """Whether the keys, and the pixels of the files, are those that `stored` records."""
    try:
        files = open_data(content, folder)
        complete(files)
        if not stored.checksums or _keys(files.resolved, stored) != _keys(stored.data, stored):
            return False
        return all(_holds(files, key, checksum) for key, checksum in stored.checksums.items())
    except InputError:
        return False


def _keys(data: Mapping[str, Any], stored: Origin) -> dict[str, str]:
    return {key: literal(value) for key, value in data.items() if key not in stored.checksums}


def _holds(files: DataFiles, key: str, checksum: str) -> bool:
    (files.whole if key in _WHOLE else files.aligned)(key)
    if files.checksums[key] != checksum and key == "psf":
        files.whole(key, ("OVERSAMP", "PRIMARY"))  # the first release took STPSF's first extension
    return files.checksums[key] == checksum
