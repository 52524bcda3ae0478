"""A schwimmbad pool in which every rank computes, the master too.

It departs from schwimmbad's own pools where they lose time or errors. Their `MPIPool` keeps the
master idle and spinning, and sends the function with every task. Here tasks travel in one batch for
each rank, down a tree of ranks. The likelihood stays on each rank, waiting ranks sleep, and any
failure comes back as an exception on the master.
"""

import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple, Protocol

from schwimmbad.pool import BasePool

from slit_hpc.errors import SlitError, Stopped
from slit_hpc.parallel.tasks import Failure, Function, Installer, Resident, Runner

GRACE_SECONDS = 5.0  # how long a failed call waits for the ranks that are still busy


class Links(Protocol):
    """The way in which ranks exchange messages. Each hands tasks to at most `fan_out` others."""

    rank: int
    size: int
    fan_out: int

    def send(self, rank: int, message: Any) -> None: ...

    def receive(self, timeout: float | None = None) -> tuple[int, Any] | None:
        """Return the next sender and message, or None after `timeout` seconds."""

    def close(self) -> None:
        """Release the workers, which are all idle."""

    def abort(self, error: BaseException) -> None:
        """Kill the workers. Under MPI that ends this process too, once it has printed `error`."""


class Share(NamedTuple):
    """The tasks for a range of ranks. The first of those ranks hands the others their part."""

    ranks: range
    function: Function
    tasks: Sequence[Any]

    def split(self, fan_out: int) -> list["Share"]:
        """Return the first rank's own part, and then up to `fan_out` shares for the other ranks."""
        n = len(self.ranks)
        groups = min(fan_out, n - 1)
        edges = [0, *(1 + (n - 1) * i // groups for i in range(groups)), n]
        cuts = [len(self.tasks) * edge // n for edge in edges]
        return [
            Share(self.ranks[edges[i] : edges[i + 1]], self.function, self.tasks[a:b])
            for i, (a, b) in enumerate(zip(cuts, cuts[1:], strict=False))
        ]


class _Outcomes(queue.Queue):
    """A queue of each finished task's index, with its failure or a list of its one result."""

    def __init__(self, notify: Function | None) -> None:
        super().__init__()
        self._notify = notify

    def add(self, index: int, outcome: list[Any] | Failure) -> None:
        if self._notify and not isinstance(outcome, Failure):
            self._notify(outcome[0])
        self.put((index, outcome))


class Pool(BasePool):
    """A pool of `size` MPI ranks or local processes. Open one with `launch.open_pool`."""

    def __init__(self, links: Links, runner: Runner) -> None:
        self.rank, self.size = links.rank, links.size
        self.ranks_for_walkers = links.size
        self.stop = runner.stop
        self._links, self._runner = links, runner
        self._abandoned = False

    @staticmethod
    def enabled() -> bool:
        return True

    def install(self, factory: Callable[..., Function], *arguments: Any) -> Resident:
        """Build `factory(*arguments)` on every rank, and return a handle to call it by."""
        self.map(Installer(factory, arguments), [None] * self.size)
        return Resident()

    def map(self, worker: Function, tasks: Any, callback: Function | None = None) -> list[Any]:
        """Return the results of short, similar tasks in order. Each rank gets an equal batch."""
        tasks = tasks if hasattr(tasks, "__getitem__") else list(tasks)
        results = self._accept(self._compute(Share(range(self.size), worker, tasks)))
        if callback:
            for result in results:
                callback(result)
        return results

    def as_completed(
        self, function: Function, tasks: Iterable[Any], notify: Function | None = None
    ) -> Iterator[tuple[int, Any]]:
        """Yield the index and the result of each long task. Each goes to the next free rank.

        Results wait while the master does a task of its own, but `notify` gets each at once. It
        must be quick, and safe in any thread.
        """
        waiting, done = deque(enumerate(tasks)), _Outcomes(notify)
        give_up = threading.Event()
        # A thread feeds the workers, so that they never wait for the master's own task.
        feeder = threading.Thread(target=self._feed, args=(function, waiting, done, give_up))
        remaining = len(waiting)
        self.map(bool, [None] * self.size)  # workers must not be forked from that thread
        feeder.start()
        try:
            while remaining:
                self._take_turn(function, waiting, done)
                try:
                    index, outcome = done.get(timeout=0.1)
                except queue.Empty:
                    self.stop.check()
                    continue
                remaining -= 1
                yield index, self._accept(outcome)[0]
        finally:
            waiting.clear()
            give_up.set()
            feeder.join()

    def wait(self) -> None:
        """On a worker, serve until the master closes the pool."""
        while (received := self._links.receive()) and received[1] is not None:
            sender, share = received
            self._links.send(sender, self._compute(share))

    def close(self, error: BaseException | None = None) -> None:
        """Release the workers, or kill them if `error` has left some of them busy."""
        if self._abandoned:
            self.abort(error or SlitError("the pool was closed with tasks running"))
        else:
            self._links.close()

    def abort(self, error: BaseException) -> None:
        """End all ranks at once."""
        self._runner.reporter.dismiss()
        self._links.abort(error)

    def _accept(self, outcome: list[Any] | Failure) -> list[Any]:
        if isinstance(outcome, Failure):
            self._abandoned |= outcome.abandoned
            raise outcome.error()
        return outcome

    def _compute(self, share: Share) -> list[Any] | Failure:
        local, *others = share.split(self._links.fan_out)
        others = [other for other in others if len(other.tasks)]
        for other in others:
            self._links.send(other.ranks[0], other)
        outcomes: dict[int, Any] = {self.rank: self._runner.run(local.function, local.tasks)}
        while len(outcomes) <= len(others):
            if received := self._links.receive(GRACE_SECONDS):
                outcomes[received[0]] = received[1]
            elif failure := _first_failure(outcomes.values()):
                return failure._replace(abandoned=True)
            elif self.stop.reason:
                return Failure(Stopped, self.stop.message, abandoned=True)
        ordered = [outcomes[rank] for rank in sorted(outcomes)]
        return _first_failure(ordered) or list(chain.from_iterable(ordered))

    def _take_turn(self, function: Function, waiting: deque, done: _Outcomes) -> None:
        """Do one task on the master, unless results are waiting to be handed on."""
        if done.empty() and (item := _next(waiting)):
            done.add(item[0], self._runner.run(function, [item[1]]))

    def _feed(
        self, function: Function, waiting: deque, done: _Outcomes, give_up: threading.Event
    ) -> None:
        idle, busy = list(range(self.size - 1, 0, -1)), {}
        patience = GRACE_SECONDS
        try:
            while patience > 0:
                while idle and (item := _next(waiting)):
                    rank = idle.pop()
                    busy[rank] = item[0]
                    self._links.send(rank, Share(range(rank, rank + 1), function, [item[1]]))
                if not busy:
                    return
                if received := self._links.receive(0.1):
                    rank, outcome = received
                    idle += [] if isinstance(outcome, Failure) else [rank]
                    done.add(busy.pop(rank), outcome)
                patience -= 0.1 * (give_up.is_set() and not received)
        except Exception as error:
            done.add(-1, Failure(SlitError, f"cannot hand out a task: {error!r}"))
        self._abandoned = True


def _first_failure(outcomes: Iterable[Any]) -> Failure | None:
    failures = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
    if not failures:
        return None
    return failures[0]._replace(abandoned=any(failure.abandoned for failure in failures))


def _next(waiting: deque) -> Any:
    """Pop the next task, or return None. Two threads do so, so a test for emptiness would race."""
    try:
        return waiting.popleft()
    except IndexError:
        return None
