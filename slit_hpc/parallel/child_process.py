"""A child process that does a rank's long tasks, so that no crash, hang or leak ends the rank.

It serves one task after another, as loading the compiled kernels takes seconds. It is started
afresh and not forked, as not every MPI library survives a fork.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import IO, Any, TypeVar

from slit_hpc.errors import SlitError

T = TypeVar("T")

# The child is no MPI rank, so it gets no environment variable that begins with one of these.
_LAUNCHER_PREFIXES = ("SLURM_", "PMI_", "PMIX_", "OMPI_", "PALS_", "HYDI_", "MPI_LOCAL")
_POLL_SECONDS = 0.2  # between two looks at the time and the memory of a task
_GRACE_SECONDS = 3.0  # that a task gets for a last checkpoint before it is killed
_BLOATED_MEGABYTES = 700.0  # a process that holds this much memory between tasks is replaced


class OutOfTime(SlitError):
    """The task passed its deadline."""


class OutOfMemory(SlitError):
    """The task passed its limit of memory."""


class Died(SlitError):
    """The process ended with no answer."""


class ChildProcess:
    """A process that starts with its first task, and ends at the latest when its parent does."""

    def __init__(self) -> None:
        self._child: tuple[subprocess.Popen[bytes], Connection, IO[bytes]] | None = None
        self.peak = 0.0  # the most memory that the last task held, in MB

    def run(self, task: Callable[[], T], deadline: float, megabytes: float) -> T:
        """Run a task in the child, and return its result. Both must pickle.

        `deadline` is a time on the monotonic clock, and `megabytes` limits the child's memory. A
        task gets a second try if the child is killed, which may be another program's doing, or if
        it passes the limit in a child that an earlier task may have bloated.
        """
        is_fresh = self._child is None
        try:
            return self._once(task, deadline, megabytes)
        except OutOfMemory:
            if is_fresh:
                raise
        except Died:
            time.sleep(1)  # if the whole job is being ended, this rank's turn comes next
        return self._once(task, deadline, megabytes)

    def close(self) -> None:
        """End the process. A task that listens for TERM may first save its work."""
        if self._child:
            (process, pipe, errors), self._child = self._child, None
            process.terminate()
            with suppress(OSError):
                pipe.poll(_GRACE_SECONDS)
            process.kill()
            process.wait()
            pipe.close()
            errors.close()

    def _once(self, task: Callable[[], T], deadline: float, megabytes: float) -> T:
        process, pipe, errors = self._child = self._child or _started()
        self.peak, is_sound = 0.0, False
        try:
            pipe.send(task)
            while not pipe.poll(_POLL_SECONDS):
                self.peak = max(self.peak, _resident_megabytes(process.pid))
                if self.peak > megabytes:
                    raise OutOfMemory(f"it needs more than {megabytes:g} MB")
                if time.monotonic() > deadline:
                    raise OutOfTime("it took too long")
            result = pipe.recv()
            is_sound = _resident_megabytes(process.pid) < _BLOATED_MEGABYTES
            return result
        except (EOFError, ConnectionError):
            raise _death(process, errors) from None
        finally:
            if not is_sound:
                self.close()


def _started() -> tuple["subprocess.Popen[bytes]", Connection, IO[bytes]]:
    ours, theirs = Pipe()
    env = {
        key: value for key, value in os.environ.items() if not key.startswith(_LAUNCHER_PREFIXES)
    }
    errors = tempfile.TemporaryFile()  # noqa: SIM115
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({theirs.fileno()})"],
            env=env | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            pass_fds=[theirs.fileno()],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=errors,
        )
    return process, ours, errors


def _death(process: "subprocess.Popen[bytes]", errors: IO[bytes]) -> Died:
    if (code := process.wait()) < 0:
        hint = ", as when a node runs out of memory" if -code == signal.SIGKILL else ""
        return Died(f"its process ended with signal {-code}{hint}")
    errors.seek(0)
    said = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
    return Died(f"its process ended with exit status {code}" + (f" ({said})" if said else ""))


def _resident_megabytes(pid: int) -> float:
    """Return the resident memory of a process in MB, or 0 where the system does not say."""
    with suppress(OSError):
        if match := re.search(rb"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_bytes()):
            return int(match[1]) / 1024
    return 0.0


def serve(descriptor: int) -> None:
    """Run the tasks that arrive on a pipe. This is the child's main loop.

    The child's standard input closes when its parent dies, and the child then exits too.
    """
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.set_inheritable(descriptor, False)

    def follow() -> Any:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    with Connection(descriptor) as pipe, suppress(EOFError, ConnectionError):
        while True:
            pipe.send(pipe.recv()())
