"""The two stages of a lens, which a rank's child process runs: the search, and then the fit.

A failure is returned as an outcome and never raised, so that no lens can end the survey.
"""

import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from slit_hpc.data.catalogue.mosaics import Row
from slit_hpc.errors import Busy, InputError, SlitError, SolveError, Stopped
from slit_hpc.parallel.launch import open_pool
from slit_hpc.parallel.pool import Pool
from slit_hpc.workflows.survey.record import Outcome

Start = Callable[[Sequence[Row], Path, Sequence[float]], None]  # takes the rows, a path and r_pix


class StageReport(NamedTuple):
    """A stage's outcome, CPU seconds and warnings. A search that goes well has no outcome."""

    outcome: Outcome | None
    seconds: float = 0.0
    warnings: Sequence[str] = ()


def start_stage(
    start: Start, rows: Sequence[Row], job: Path, r_pix: Sequence[float]
) -> StageReport:
    """Find the lens, and write its job."""

    def work(pool: Pool) -> None:
        with pool.stop.interruptible():
            start(rows, job, r_pix)

    return _reported(work)


def fit_stage(folder: Path, quick: bool) -> StageReport:
    """Fit the job in a lens's folder."""

    def work(pool: Pool) -> Outcome:
        from slit_hpc.workflows.survey.fitting import fit_job  # the rank never loads the fit

        return fit_job(pool, folder, quick)

    return _reported(work)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.messages[record.getMessage()] = None


def _reported(work: Callable[[Pool], Outcome | None]) -> StageReport:
    """Run a stage, collect its warnings, and turn any failure into an outcome with grade C."""
    began, collector = time.process_time(), _Collector()
    logging.getLogger("slit_hpc").handlers = [collector]
    try:
        with open_pool() as pool:
            outcome = work(pool)
    except Stopped:
        raise SystemExit("it was told to stop") from None
    except Busy as error:
        outcome = Outcome.failure(error, transient=True)
    except (InputError, SolveError) as error:
        outcome = Outcome.failure(error)
    except (SlitError, OSError) as error:  # such as a full disk
        outcome = Outcome.of_disk(error)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        outcome = Outcome.failure(cause, transient=isinstance(error, MemoryError))
    return StageReport(outcome, time.process_time() - began, list(collector.messages))
