"""Clocks, peak memory, and the tables that hold the results."""

import importlib.util
import multiprocessing
import os
import platform
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Table:
    """Rows that share their keys, which are the headings."""

    rows: list[dict[str, Any]]
    note: str = ""

    def markdown(self) -> str:
        if not self.rows:
            return self.note
        headings = list(self.rows[0])
        lines = [headings, ["---"] * len(headings)]
        lines += [[_shown(value) for value in row.values()] for row in self.rows]
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"{table}\n\n{self.note}".strip()


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 99.95 <= abs(value) < 1e9 else f"{value:#.3g}"
    return "" if value is None else str(value)


class Timed(NamedTuple):
    result: Any
    cpu: float  # seconds, of all threads
    wall: float


def timed(function: Callable[..., Any], *args: Any) -> Timed:
    """One call."""
    cpu, wall = time.process_time(), time.perf_counter()
    result = function(*args)
    return Timed(result, time.process_time() - cpu, time.perf_counter() - wall)


def typical_seconds(function: Callable[..., Any], *args: Any) -> float:
    """The CPU time of a short call: the median of nine batches of about 10 ms."""
    function(*args)
    calls = int(0.01 / max(timed(function, *args).cpu, 1e-6)) + 1

    def batch() -> None:
        for _ in range(calls):
            function(*args)

    return statistics.median(timed(batch).cpu for _ in range(9)) / calls


def in_fresh_process(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result of a call in a new interpreter, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(function, *args).result(), executor.submit(memory, "VmHWM").result()


def memory(field: str = "VmRSS") -> float:
    """This process's resident MB, from Linux. getrusage's peak would include the parent's."""
    return float(_proc("self/status", field).split()[0]) * 1024 / 1e6


def machine() -> str:
    """The hardware, and the versions that matter."""
    packages = ("slit_hpc", "numpy", "scipy", "numba", "slitronomy", "lenstronomy")
    starlets = "pysap" if importlib.util.find_spec("pysap") else "Python"
    return (
        f"{_proc('cpuinfo', 'model name') or platform.machine()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {', '.join(f'{p} {version(p)}' for p in packages)}. "
        f"SLITronomy runs with its {starlets} starlets."
    )


def _proc(name: str, field: str) -> str:
    found = re.search(rf"^{field}\s*:\s*(.*)", Path("/proc", name).read_text(), re.MULTILINE)
    return found[1] if found else ""
