"""Checks of the arguments that several public functions share. This module is quick to import."""

import math
import os
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING

from slit_hpc.errors import InputError

if TYPE_CHECKING:
    from slit_hpc.model.job import Job


def as_job(job: "Job | str | Path") -> "Job":
    """Return a job that is ready to fit, which is read from its file if it is given as a path."""
    from slit_hpc.io.jobfile.search_table import check_overrules_applied

    check_overrules_applied(job := as_any_job(job))
    return job


def names_job(value: object) -> bool:
    """Whether a value is the path of a job file, and not that of an image."""
    return isinstance(value, str | os.PathLike) and Path(value).suffix.lower() == ".toml"


def as_any_job(job: object) -> "Job":
    """Return a job as it is, or read the job file that a path names."""
    from slit_hpc.model.job import Job

    if isinstance(job, Job):
        return job
    if not isinstance(job, str | os.PathLike):
        raise InputError(
            f"job is of the type {type(job).__name__}; allowed: a Job, or the path of a job file"
        )
    from slit_hpc.io.jobfile.reader import load_job

    return load_job(as_path("job", job))


def as_path(name: str, value: "str | os.PathLike[str]") -> Path:
    """Return the argument called `name` as a path, in which a leading ~ means the home folder."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} is {value!r}; allowed: a path")
    return Path(os.path.expanduser(value))


def check_whole_number(name: str, value: object, least: int) -> None:
    """Refuse the argument called `name` unless it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; allowed: a whole number >= {least}")


def as_number(name: str, value: object, least: float = 0) -> float:
    """Return the argument called `name` as a float, if it is finite and at least `least`."""
    if isinstance(value, bool) or not (
        isinstance(value, Real) and least <= float(value) < math.inf
    ):
        raise InputError(f"{name} is {value!r}; allowed: a number >= {least:g}")
    return float(value)
