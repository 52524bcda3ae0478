"""Messages between MPI ranks. No other module imports mpi4py."""

import os
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from slit_hpc.errors import InputError, Stopped
from slit_hpc.parallel.stop import killable

T = TypeVar("T")

_FAN_OUT = 16  # the most ranks to which one rank hands tasks, and so the branches of their tree
_LONGEST_SLEEP = 0.02  # seconds between two looks for a message
_LAUNCHER_PATIENCE = 5.0  # seconds that a rank waits for mpiexec to end the job


def hydra_abort(status: int) -> tuple[int, bytes] | None:
    """Return the socket to MPICH's mpiexec and the request that MPI_Abort sends there, or None."""
    if "HYDI_CONTROL_FD" in os.environ and os.environ.get("PMI_FD", "").isdecimal():
        return int(os.environ["PMI_FD"]), f"cmd=abort exitcode={status}\n".encode()
    return None


class MpiLinks:
    """The `Links` between MPI ranks, on a private copy of the world's communicator."""

    fan_out = _FAN_OUT

    def __init__(self) -> None:
        try:
            # MPI_Init waits for ever for a rank that does not come. No rank passes the barrier
            # below until all are listening again.
            with killable():
                from mpi4py import MPI
        except (ImportError, RuntimeError, OSError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"started on several ranks, but no MPI library loads ({cause})."
                " Load the site's MPI module, or on a laptop run `pip install mpich`."
            ) from None
        self._comm = MPI.COMM_WORLD.Dup()
        self._status = MPI.Status()
        self.rank, self.size = self._comm.rank, self._comm.size
        _patiently(self._comm.Ibarrier().Test, None)
        _unlink_shared_memory()

    def send(self, rank: int, message: Any) -> None:
        request = self._comm.isend(message, rank)
        _patiently(request.Test, None)

    def receive(self, timeout: float | None = None) -> tuple[int, Any] | None:
        message = _patiently(self._probe, timeout)
        return None if message is None else (self._status.source, message.recv())

    def close(self) -> None:
        for rank in range(1, self.size):
            self.send(rank, None)

    def abort(self, error: BaseException) -> None:
        prefix = "" if isinstance(error, Stopped) else "error: "
        print(f"{prefix}{error}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # for the launcher to pass the message on
        status = getattr(error, "exit_status", 1)
        if request := hydra_abort(status):
            # MPI_Abort exits as soon as it has asked. If mpiexec notices that exit first, it
            # reports a crash with status 9. So ask, and wait to be killed.
            with suppress(OSError):
                os.write(*request)
                time.sleep(_LAUNCHER_PATIENCE)
        self._comm.Abort(status)

    def _probe(self) -> Any:
        # A probe that finds nothing may have just let a message in: look again before sleeping.
        return self._comm.improbe(status=self._status) or self._comm.improbe(status=self._status)


def _unlink_shared_memory() -> None:
    """Remove the names of MPICH's shared memory segments, once all ranks have mapped them.

    If a killed job left them behind, they would break MPI_Init when it is requeued.
    """
    with suppress(OSError):
        maps = Path("/proc/self/maps").read_text(errors="replace")
        for name in set(re.findall(r"/dev/shm/mpich_shm_\w+$", maps, re.MULTILINE)):
            Path(name).unlink(missing_ok=True)


def _patiently(poll: Callable[[], T], timeout: float | None) -> T | None:
    """Call `poll` until its answer is true and return that, or return None after `timeout` s.

    MPI's blocking calls would burn a core and hold up signal handlers. Each sleep is a tenth of the
    wait so far, which bounds both the delay and the idle load.
    """
    start = time.monotonic()
    while not (answer := poll()):
        waited = time.monotonic() - start
        if timeout is not None and waited > timeout:
            return None
        time.sleep(min(waited / 10, _LONGEST_SLEEP))
    return answer
