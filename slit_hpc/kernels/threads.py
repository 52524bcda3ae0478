"""Threads that share the work of one large solve. Results never depend on their number."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_SMALLEST_SHARED = 200_000  # elements; for fewer, waking a thread costs more than it saves
_team: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("team", default=None)


@contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Share large kernels among `count` threads."""
    with ThreadPoolExecutor(count) as executor:
        token = _team.set((executor, count) if count > 1 else None)
        try:
            yield
        finally:
            _team.reset(token)


def in_strips(kernel: Callable[..., Any], length: int, size: int, *args: Any) -> None:
    """Call `kernel(first, last, *args)` on strips that together cover `range(length)`.

    `size` is the number of elements that the whole call works on. Each thread takes one strip,
    unless that number is small.
    """
    team = _team.get()
    if team is None or size < _SMALLEST_SHARED:
        kernel(0, length, *args)
        return
    executor, count = team
    edges = [length * i // count for i in range(count + 1)]
    others = [executor.submit(kernel, edges[i], edges[i + 1], *args) for i in range(1, count)]
    kernel(0, edges[1], *args)
    for strip in others:
        strip.result()
