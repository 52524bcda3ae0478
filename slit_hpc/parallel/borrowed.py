"""A user's own pool: one of schwimmbad's, or anything else with a `map`.

Such a pool pickles its callable with every task, and gives no say over which worker gets one. So
tasks name the resident function by a token. A worker that does not know the token says so, and only
those tasks are sent again with what it takes to build the function.
"""

import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import chain, pairwise
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from slit_hpc.errors import InputError, SlitError
from slit_hpc.parallel import slurm
from slit_hpc.parallel.stop import StopRequest, stop_after
from slit_hpc.parallel.tasks import Failure, Function, describe

# Where the pools of schwimmbad, multiprocessing and concurrent.futures give their size.
_SIZE_ATTRIBUTES = ("size", "_processes", "_max_workers")

_worker = threading.local()  # each thread needs a function of its own


class _Batch(NamedTuple):
    token: str
    recipe: bytes | None  # the pickled factory and its arguments
    tasks: Sequence[Any]


class BorrowedPool:
    """A user's pool, with the methods that sampling needs. It is left open afterwards."""

    def __init__(self, pool: Any, stop: StopRequest) -> None:
        self._pool, self.stop = pool, stop
        sizes = (getattr(pool, name, None) for name in _SIZE_ATTRIBUTES)
        self._workers = next((max(n, 1) for n in sizes if isinstance(n, int)), None)
        self.size = self._workers or 1
        self.ranks_for_walkers = 1  # so that the chain is the same as without this pool

    def is_worker(self) -> bool:
        """Return False, as only the process that owns the user's pool gets here."""
        return False

    def install(self, factory: Callable[..., Function], *arguments: Any) -> Any:
        """Return a handle for `map`. Each worker builds `factory(*arguments)` on first use."""
        return _Batch(uuid.uuid4().hex, pickle.dumps((factory, arguments)), ())

    def map(self, worker: Any, tasks: Any) -> list[Any]:
        """Return the installed function's result for each task, in order."""
        self.stop.check()  # only between calls, as an abandoned one would spoil the user's pool
        count = min(self._workers or len(tasks), len(tasks))
        cuts = [len(tasks) * i // max(count, 1) for i in range(count + 1)]
        batches = [_Batch(worker.token, None, tasks[a:b]) for a, b in pairwise(cuts)]
        results = self._map(batches)
        if unknown := [i for i, result in enumerate(results) if result is None]:
            again = self._map([batches[i]._replace(recipe=worker.recipe) for i in unknown])
            for i, result in zip(unknown, again, strict=True):
                results[i] = result
        for result in results:
            if isinstance(result, Failure):
                raise result.error()
        return list(chain.from_iterable(results))

    def _map(self, batches: list[_Batch]) -> list[Any]:
        results = list(self._pool.map(_run, batches)) if batches else []
        if len(results) != len(batches):
            raise SlitError(f"the pool gave {len(results)} results for {len(batches)} tasks")
        return results


@contextmanager
def borrow(pool: Any) -> Iterator[BorrowedPool]:
    """Wrap a user's pool for the length of a block, and listen for requests to stop meanwhile."""
    if not callable(getattr(pool, "map", None)):
        raise InputError(
            f"pool is {pool!r}; allowed: an object with map(function, tasks), such as a "
            "schwimmbad pool. For a number of local processes, use processes"
        )
    with StopRequest().listening() as stop:
        if (seconds := slurm.seconds_to_work()) is not None:
            stop_after(seconds)
        try:
            yield BorrowedPool(pool, stop)
        finally:
            vars(_worker).clear()


def _run(batch: _Batch) -> list[Any] | Failure | None:
    """On a worker, return a batch's results, or None if it lacks the function and its recipe.

    An error is returned as a value, because under schwimmbad's `MPIPool` a raised one ends the job.
    """
    label = "its set-up"
    try:
        if getattr(_worker, "token", None) != batch.token:
            if batch.recipe is None:
                return None
            factory, arguments = pickle.loads(batch.recipe)
            _worker.function, _worker.token = factory(*arguments), batch.token
        results = []
        with _libraries().limit(limits=1):  # sums must not depend on the number of threads
            for task in batch.tasks:
                label = describe(_worker.function, task)
                results.append(_worker.function(task))
        return results
    except Exception as error:
        return Failure.of(error, f"process {os.getpid()} failed during {label}")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
