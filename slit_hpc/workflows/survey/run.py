"""Runs a survey over a pool of processes, or resumes it."""

import logging
import random
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from typing import Any

from slit_hpc.data.catalogue.lenses import ListedLens
from slit_hpc.errors import SlitError, Stopped
from slit_hpc.parallel import slurm
from slit_hpc.parallel.pool import Pool
from slit_hpc.workflows.survey.ledger import Ledger
from slit_hpc.workflows.survey.stages import Start
from slit_hpc.workflows.survey.visit import Answer, Call, Visitor

log = logging.getLogger(__name__)

_REFRESH_SECONDS = 2.0  # the shortest time between two writings of the tables
_REFRESH_SHARE = 0.03  # the most of the run's time that goes on them, as long tables are slow


def survey_on(pool: Pool, ledger: Ledger, start: Start) -> dict[str, Any]:
    """Fit the lenses that lack a result, write the tables, and return the summary.

    Only the pool's master calls this. `start` writes the starter job of a lens.
    """
    waiting = ledger.waiting()
    log.info("%d of %d lenses to fit, on %d rank(s)", len(waiting), len(ledger.lenses), pool.size)
    if (task := slurm.array_index()) is not None:  # the tasks of an array then seldom meet
        random.Random(task).shuffle(waiting)
    if waiting:
        try:
            _fit(pool, ledger, start, waiting)
        except Stopped:
            with suppress(SlitError):
                ledger.publish()
            raise
    return ledger.publish()


def _fit(pool: Pool, ledger: Ledger, start: Start, waiting: Sequence[ListedLens]) -> None:
    visitor = pool.install(Visitor, ledger.out, ledger.settings, start)
    progress = _Progress(ledger, len(waiting))
    with ThreadPoolExecutor(1) as clerk:  # it reports while the master is busy with a lens
        for patient in False, True:
            calls = [Call(lens, patient) for lens in waiting]
            answers = pool.as_completed(
                visitor, calls, lambda answer: clerk.submit(progress.add, answer)
            )
            waiting = [calls[index].lens for index, answer in answers if not answer.record]
    pool.map(visitor, [None] * pool.size)
    if waiting:
        log.info("%d lens(es) are left to the other jobs that are fitting them", len(waiting))


class _Progress:
    """Logs a line for each lens that is done, and renews the tables now and then."""

    def __init__(self, ledger: Ledger, count: int) -> None:
        self._ledger, self._began, self._done = ledger, time.monotonic(), 0
        self._left, self._due = count, 0.0
        self._publish(None)

    def add(self, answer: Answer) -> None:
        if not (record := answer.record):
            return
        self._ledger.records[record.name] = record
        self._left, self._done = self._left - 1, self._done + 1
        seconds = round((time.monotonic() - self._began) * self._left / self._done)
        if answer.is_new and (outcome := record.outcome):
            total = len(self._ledger.lenses)
            log.info(
                "%d/%d, %s left. %r: grade %s%s",
                *(
                    total - self._left,
                    total,
                    timedelta(seconds=seconds),
                    record.name,
                    outcome.grade,
                ),
                f". {outcome.reasons[0]}" if outcome.grade == "C" else "",
            )
        if self._left and time.monotonic() > self._due:
            try:
                self._publish(seconds)
            except (SlitError, OSError) as error:
                log.warning("the tables could not be renewed: %s", error)

    def _publish(self, seconds_left: float | None) -> None:
        began = time.monotonic()
        self._ledger.publish(seconds_left)
        now = time.monotonic()
        self._due = now + max(_REFRESH_SECONDS, (now - began) / _REFRESH_SHARE)
