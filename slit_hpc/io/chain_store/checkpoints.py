"""Timed checkpoints, written by a thread while sampling goes on."""

import time
from concurrent.futures import Future, ThreadPoolExecutor

from slit_hpc.io.chain_store.chain_file import write_chain
from slit_hpc.io.lock import WriterLock
from slit_hpc.model.chain import Chain

SHORTEST_INTERVAL, LONGEST_INTERVAL = 5.0, 45.0  # seconds between two checkpoints
_COST_SHARE = 0.005  # the share of the time that writing may take, up to the longest interval


class Checkpoints:
    """Saves one chain: often while that is cheap, and more rarely as the chain grows."""

    def __init__(self, lock: WriterLock, interval: float | None = None) -> None:
        self._lock, self._interval = lock, interval
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[float] | None = None
        self._cost = 0.0
        self._began = time.monotonic()

    def offer(self, chain: Chain) -> None:
        """Start a checkpoint if one is due. Raises the error of the last one, if it failed."""
        if self._writing and not self._writing.done():
            return
        self._collect()
        if time.monotonic() - self._began >= self.interval:
            self._began = time.monotonic()
            self._writing = self._thread.submit(self._write, chain)

    def save(self, chain: Chain) -> None:
        """Write now. This also makes up for a failure that has not been reported yet."""
        if self._writing:
            self._writing.exception()
            self._writing = None
        self._began = time.monotonic()
        self._cost = self._write(chain)

    def close(self) -> None:
        self._thread.shutdown()

    @property
    def interval(self) -> float:
        """The seconds between checkpoints: those asked for, or else by the cost of the last one."""
        if self._interval is not None:
            return self._interval
        return min(max(self._cost / _COST_SHARE, SHORTEST_INTERVAL), LONGEST_INTERVAL)

    def _collect(self) -> None:
        writing, self._writing = self._writing, None
        if writing:
            self._cost = writing.result()

    def _write(self, chain: Chain) -> float:
        start = time.monotonic()
        self._lock.verify()
        write_chain(chain)
        return time.monotonic() - start
