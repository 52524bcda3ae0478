"""The files that a command reads, which none of its outputs may replace."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from slit_hpc.data.fits.extensions import EXTENSIONS
from slit_hpc.data.fits.images import FitsName, open_image
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job


def key_that_reads(path: Path, tables: Iterable[Mapping[str, Any]]) -> str | None:
    """Return the key of any `[data]` table that names this file, by whatever path or link."""
    for key, value in (entry for table in tables for entry in table.items()):
        if key in EXTENSIONS and isinstance(value, str):
            with suppress(InputError, OSError):  # a file that is missing cannot be lost
                if os.path.samefile(path, FitsName.parse(value, Path.cwd()).path):
                    return key
    return None


def check_not_input(path: Path, job: Job) -> None:
    """Refuse to write over one of the files from which a job's data were read."""
    if key := key_that_reads(path, (band.origin.data for band in job.images)):
        raise InputError(
            f"{path} is the job's data.{key}, which would be lost; choose another name"
        )


def holds_only(path: Path, pixels: Array) -> bool:
    """Whether a file holds those pixels and no others, so that writing them again loses none."""
    with suppress(InputError), open_image(FitsName(path), "image") as opened:
        is_alike = not opened.extension and opened.shape == pixels.shape
        return is_alike and bool(np.allclose(opened.read(), pixels, rtol=1e-9, atol=0))
    return False
