"""A resumable farm of long, independent tasks."""

import logging
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeVar

from slit_hpc.parallel.pool import Pool

log = logging.getLogger(__name__)

Task = TypeVar("Task", bound=Hashable)


class Store(Protocol):
    """Where the master keeps each finished task."""

    def load(self, task: Any) -> Any | None:
        """Return the task's result, or None if it is still to be done."""

    def save(self, task: Any, result: Any) -> None:
        """Keep a result, whole or not at all."""


def farm(
    pool: Pool,
    tasks: Sequence[Task],
    store: Store,
    worker: Callable[[], Callable[[Task], Any]],
    outcome: Callable[[Task, Any], str],
) -> list[Any]:
    """Return every task's result in order. Those that `store` lacks go to the next free rank.

    `worker` returns the function to map, and is called only if there is work. `outcome` gives the
    words of the line of progress for each result.
    """
    done = {task: result for task in tasks if (result := store.load(task)) is not None}
    waiting = [task for task in tasks if task not in done]
    log.info("%d of %d fits to do, on %d rank(s)", len(waiting), len(tasks), pool.size)
    if waiting:
        for position, result in pool.as_completed(worker(), waiting):
            task = waiting[position]
            store.save(task, result)
            done[task] = result
            log.info("%d/%d %s", len(done), len(tasks), outcome(task, result))
    return [done[task] for task in tasks]
