"""What the studies and the calibration do before their work. This module is quick to import."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import TYPE_CHECKING

from slit_hpc.api.checks import check_whole_number
from slit_hpc.errors import InputError
from slit_hpc.parallel.launch import open_pool

if TYPE_CHECKING:
    from slit_hpc.parallel.pool import Pool


@contextmanager
def pool_on_master(processes: int) -> Iterator["Pool"]:
    """Open a pool, and run the block on its master. MPI workers serve it, and then exit."""
    check_whole_number("processes", processes, 1)
    with open_pool(processes) as pool:
        if not pool.is_worker():
            yield pool
            return
    raise SystemExit(0)


def as_number(name: str, value: object, least: float = 0) -> float:
    """Return the argument called `name` as a float, if it is finite and at least `least`."""
    if isinstance(value, bool) or not (
        isinstance(value, Real) and least <= float(value) < math.inf
    ):
        raise InputError(f"{name} is {value!r}; allowed: a number >= {least:g}")
    return float(value)
