"""Opening the right pool for the way this process was started.

This module is quick to import, and is meant to be used before numpy is.
"""

import logging
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import TYPE_CHECKING, Any

from slit_hpc.errors import InputError, SlitError
from slit_hpc.parallel import slurm
from slit_hpc.parallel.crash_report import CrashReporter
from slit_hpc.parallel.mpi import MpiLinks, hydra_abort
from slit_hpc.parallel.processes import ProcessLinks, WorkerLink
from slit_hpc.parallel.stop import StopRequest, stop_after
from slit_hpc.parallel.tasks import Runner

if TYPE_CHECKING:
    from slit_hpc.parallel.borrowed import BorrowedPool
    from slit_hpc.parallel.pool import Links, Pool

log = logging.getLogger(__name__)

# The environment variables that launchers set, the most specific first. SLURM_NTASKS is not among
# them, because a batch script's own shell has it too.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PALS_LOCAL_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
_MPIEXEC_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
_THREADED_LIBRARIES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR")
_MOST_PROCESSES = 1024


@contextmanager
def open_pool(processes: int = 1) -> Iterator["Pool"]:
    """Open a pool of MPI ranks under a launcher, and otherwise one of `processes` local processes.

    On MPI workers the block is entered only after the master has left it, with `is_worker()` true.
    """
    with ExitStack() as stack:
        stop = stack.enter_context(StopRequest().listening())
        launched = _launched_ranks()
        reporter = CrashReporter(_command_to_end_job() if launched > 1 else ())
        stack.callback(reporter.dismiss)
        stack.enter_context(one_thread())
        from slit_hpc.parallel.pool import Pool

        links = _connect(launched, processes)
        pool = Pool(links, Runner(links.rank, stop, reporter))
        if pool.is_worker():
            _serve(pool)
            yield pool
            return
        with _closing(pool):
            if (seconds := slurm.seconds_to_work()) is not None:
                pool.map(stop_after, [seconds] * pool.size)
            yield pool


@contextmanager
def open_or_borrow_pool(processes: int, pool: Any) -> Iterator["Pool | BorrowedPool"]:
    """Work on the user's own pool if one is given, and otherwise on that of `open_pool`."""
    if pool is None:
        with open_pool(processes) as opened:
            yield opened
        return
    if processes != 1:
        raise InputError(f"processes is {processes!r}, but a pool is given; choose one of the two")
    from slit_hpc.parallel.borrowed import borrow

    with one_thread(), borrow(pool) as borrowed:
        yield borrowed


@contextmanager
def _closing(pool: "Pool") -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        pool.close(error)
        raise
    pool.close()


def _connect(launched: int, processes: int) -> "Links":
    if not (isinstance(processes, Integral) and 1 <= processes <= _MOST_PROCESSES):
        raise InputError(f"processes is {processes!r}; allowed: 1 to {_MOST_PROCESSES}")
    size_unknown = launched == 0 and ("PMIX_RANK" in os.environ or "mpi4py.MPI" in sys.modules)
    if launched > 1 or size_unknown:
        try:
            links = MpiLinks()
            if links.size == 1 < launched:
                raise InputError(
                    f"the launcher started {launched} ranks, but each is an MPI world of size 1, "
                    "and all would write the same files. Use `srun --mpi=pmi2` or `--mpi=pmix` "
                    "(`srun --mpi=list` shows the choices), or the mpiexec of the MPI library "
                    "that mpi4py loads. For one process, use `srun --ntasks=1`."
                )
        except InputError:
            if is_follower():
                sys.exit(InputError.exit_status)
            raise
        if links.size > 1:
            if processes > 1 and links.rank == 0:
                log.warning("--processes is ignored under MPI, where each rank is one process")
            return links
    return ProcessLinks(processes, _serve_locally)


def _command_to_end_job() -> list[str]:
    """Return the command that ends the whole job if this rank dies.

    Without it srun would let the other ranks wait, and MPICH's mpiexec may exit with status 0.
    """
    if request := hydra_abort(1):
        return [sys.executable, "-S", "-c", f"import os; os.write(*{request!r})"]
    step = slurm.own_step()
    return ["scancel", "--signal=KILL", step] if step else []


def _serve(pool: "Pool") -> None:
    """Do the master's tasks until it closes the pool. Logging is off, so each line appears once."""
    logging.disable(logging.WARNING)
    try:
        pool.wait()
    except Exception as error:  # such as a message that does not unpickle on this node
        traceback.print_exc()
        pool.abort(SlitError(f"rank {pool.rank} cannot go on: {error}"))
    finally:
        logging.disable(logging.NOTSET)


def _serve_locally(link: WorkerLink) -> None:
    from slit_hpc.parallel.pool import Pool

    with StopRequest().listening() as stop:
        reporter = CrashReporter()
        _serve(Pool(link, Runner(link.rank, stop, reporter)))
        reporter.dismiss()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit each library to one thread, as the ranks fill the cores and sums need one order."""
    from threadpoolctl import threadpool_limits

    names = [f"{library}_NUM_THREADS" for library in _THREADED_LIBRARIES]
    saved = {name: os.environ[name] for name in names if name in os.environ}
    os.environ.update(dict.fromkeys(names, "1"))  # for the libraries that are not loaded yet
    try:
        with threadpool_limits(1):
            yield
    finally:
        for name in names:
            del os.environ[name]
        os.environ.update(saved)


def _first_number(names: tuple[str, ...]) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), 0)


def _launched_ranks() -> int:
    """Return the number of ranks that a launcher started, or 0 if none says.

    A command that is typed into an `srun --pty` shell inherits its variables, but runs alone.
    """
    is_typed = slurm.in_terminal_shell() and not any(
        name in os.environ for name in _MPIEXEC_VARIABLES
    )
    return 1 if is_typed else _first_number(_SIZE_VARIABLES)


def is_follower() -> bool:
    """Return whether a launcher started this process as an MPI rank other than the first."""
    return _launched_ranks() > 1 and _first_number(_RANK_VARIABLES) > 0
