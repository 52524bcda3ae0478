"""Opening the pool of a long job from Python. This module is quick to import."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from slit_hpc.api.checks import check_whole_number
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
