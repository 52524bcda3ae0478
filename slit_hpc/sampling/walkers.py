"""How many walkers a run has, and how well they fill its ranks."""

import logging
import math

from slit_hpc.model.size_limits import MAX_WALKERS

log = logging.getLogger(__name__)

_FEW_RANKS = 8  # up to this many, neither the default walkers nor the chain depend on the ranks
_WALKER_BLOCK = 48  # walkers, half of which divide evenly among 1, 2, 3, 4, 6 or 8 ranks
_WALKERS_PER_RANK = 8


def default_walkers(parameters: int, ranks: int) -> int:
    """Return a number of walkers that has three for each parameter, and keeps every rank busy."""
    least = _WALKER_BLOCK * math.ceil(3 * parameters / _WALKER_BLOCK)
    if ranks <= _FEW_RANKS:
        return least
    block = _WALKERS_PER_RANK * ranks
    return min(block * math.ceil(least / block), MAX_WALKERS)


def warn_if_wasteful(walkers: int, ranks: int) -> None:
    """Log a warning if the walkers divide so unevenly that the ranks are often idle.

    Half of the walkers move at a time, and the rank with the most of them sets the pace.
    """
    half = math.ceil(walkers / 2)
    busy = walkers / 2 / (ranks * math.ceil(half / ranks))
    if busy < 0.8:
        log.warning(
            "%d walkers leave %d ranks idle %.0f%% of the time. Use a multiple of %d walkers "
            "in a new run, or fewer ranks.",
            *(walkers, ranks, 100 * (1 - busy), 2 * ranks),
        )
