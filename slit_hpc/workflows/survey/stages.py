"""The two stages of a lens, as a rank's deputy runs them. Every failure comes back as a value."""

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

Start = Callable[[Sequence[Row], Path, Sequence[float]], None]  # writes a job, for those r_pix


class Report(NamedTuple):
    """A first stage that goes well has no outcome."""

    outcome: Outcome | None
    seconds: float = 0.0
    warnings: Sequence[str] = ()


def start_stage(start: Start, rows: Sequence[Row], job: Path, r_pix: Sequence[float]) -> Report:
    """Find the lens, and write its job."""

    def work(pool: Pool) -> None:
        with pool.stop.interruptible():
            start(rows, job, r_pix)

    return _reported(work)


def fit_stage(folder: Path, quick: bool) -> Report:
    """Fit that job."""

    def work(pool: Pool) -> Outcome:
        from slit_hpc.workflows.survey.fitting import fit_job  # which the rank never loads

        return fit_job(pool, folder, quick)

    return _reported(work)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.messages[record.getMessage()] = None


def _reported(work: Callable[[Pool], Outcome | None]) -> Report:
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
    return Report(outcome, time.process_time() - began, list(collector.messages))
