"""Messages between the master and worker processes on one machine."""

import multiprocessing
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from slit_hpc.errors import SlitError
from slit_hpc.parallel.tasks import Failure


class ProcessLinks:
    """The master's `Links`: a pipe to each of `size - 1` local workers, so none in a serial run."""

    rank = 0

    def __init__(self, size: int, serve: Callable[["WorkerLink"], None]) -> None:
        self.size = self.fan_out = size
        self._serve = serve
        self._pipes: dict[int, Connection] = {}
        self._workers: dict[int, BaseProcess] = {}

    def send(self, rank: int, message: Any) -> None:
        # Forking at the first task lets the worker inherit the imports and compiled kernels.
        if rank not in self._workers:
            self._start(rank)
        with suppress(ConnectionError):  # `receive` reports the death
            self._pipes[rank].send(message)

    def receive(self, timeout: float | None = None) -> tuple[int, Any] | None:
        ready = wait(list(self._pipes.values()), timeout)
        for rank, pipe in self._pipes.items():
            if pipe in ready:
                try:
                    return rank, pipe.recv()
                except (EOFError, ConnectionError):
                    return rank, self._death(rank)
        return None

    def close(self) -> None:
        for pipe in self._pipes.values():
            pipe.close()
        for worker in self._workers.values():
            worker.join()

    def abort(self, error: BaseException) -> None:
        for worker in self._workers.values():
            worker.terminate()  # which interrupts its task
        for pipe in self._pipes.values():
            pipe.close()
        for worker in self._workers.values():
            worker.join(1)
            worker.kill()
        self.close()

    def _start(self, rank: int) -> None:
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self._pipes[rank], far_end = context.Pipe()
        link = WorkerLink(rank, self.size, far_end, list(self._pipes.values()))
        self._workers[rank] = context.Process(target=self._serve, args=(link,))
        self._workers[rank].start()
        far_end.close()

    def _death(self, rank: int) -> Failure:
        self._pipes.pop(rank).close()
        self._workers[rank].join()
        code = self._workers[rank].exitcode or 0
        cause = f"signal {-code}" if code < 0 else f"exit status {code}"
        return Failure(SlitError, f"rank {rank} ended with {cause}")


class WorkerLink:
    """A local worker's `Links`. The worker ends when its pipe closes, as when the master dies."""

    fan_out = 0

    def __init__(self, rank: int, size: int, pipe: Connection, inherited: list[Connection]) -> None:
        self.rank, self.size = rank, size
        self._pipe, self._inherited = pipe, inherited

    def send(self, rank: int, message: Any) -> None:
        with suppress(ConnectionError):
            self._pipe.send(message)

    def receive(self, timeout: float | None = None) -> tuple[int, Any] | None:
        while self._inherited:  # the master's ends, which would keep the pipes open
            self._inherited.pop().close()
        try:
            return 0, self._pipe.recv()
        except (EOFError, ConnectionError):
            return None

    def close(self) -> None:
        self._pipe.close()

    def abort(self, error: BaseException) -> None:
        sys.exit(1)
