"""What a rank does with a lens: claim it, see what it lacks, and have that done."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from slit_hpc.errors import Busy
from slit_hpc.io.lock import WriterLock, active_writer
from slit_hpc.io.output_file import make_folder
from slit_hpc.parallel.deputy import Deputy, Died, OutOfMemory, OutOfTime
from slit_hpc.workflows.survey.catalogue import Lens
from slit_hpc.workflows.survey.record import (
    JOB,
    PICTURE,
    LensFolder,
    Outcome,
    Record,
    Settings,
    set_aside,
)
from slit_hpc.workflows.survey.stages import Report, Start, fit_stage, start_stage


class Call(NamedTuple):
    """`patient` waits to see whether another job's lock on the lens is alive."""

    lens: Lens
    patient: bool


class Answer(NamedTuple):
    """No record means that another job is fitting the lens."""

    record: Record | None
    is_new: bool = False


class Visitor:
    """Each rank has one. The lenses' locks let any number of jobs share a survey."""

    def __init__(self, out: Path, settings: Settings, start: Start) -> None:
        self._out, self._settings, self._start, self._deputy = out, settings, start, Deputy()

    def describe(self, call: Call | None) -> str:
        return f"the lens {call.lens.name!r}" if call else "its end"

    def __call__(self, call: Call | None) -> Answer:
        if call is None:
            self._deputy.close()
            return Answer(None)
        lens, folder = call.lens, LensFolder(self._out, call.lens.name)
        if record := folder.answered(lens, self._settings):
            return Answer(record)
        if not call.patient and active_writer(folder.record):
            return Answer(None)
        make_folder(folder.path)
        try:
            with WriterLock(folder.record):
                record = folder.answered(lens, self._settings)
                return Answer(record) if record else Answer(self._fitted(lens, folder), True)
        except Busy:
            return Answer(None)

    def _fitted(self, lens: Lens, folder: LensFolder) -> Record:
        settings, deadline = self._settings, time.monotonic() + 60 * self._settings.minutes
        try:
            record = self._resumed(lens, folder)
        except (FileNotFoundError, PermissionError) as error:  # since the catalogue was read
            return Record(lens.name, "", [], [], outcome=Outcome.failure(error, transient=True))
        if not record.job:
            folder.save(record)
            task = partial(start_stage, self._start, lens.rows, folder.path / JOB, settings.r_pix)
            report = self._run(task, deadline)
            record = self._after(replace(record, notes=report.warnings), "init", report)
        if not record.outcome:
            folder.save(record := replace(record, job=folder.job_stamps()))
            report = self._run(partial(fit_stage, folder.path, settings.quick), deadline)
            record = self._after(record, "fit", report)
        folder.save(record)
        return record

    def _resumed(self, lens: Lens, folder: LensFolder) -> Record:
        """The record to go on from, with no outcome."""
        old, new = folder.load(), Record.begun(lens, self._settings)
        for partial_file in folder.path.glob(".partial-*"):
            partial_file.unlink(missing_ok=True)
        has_job = old and (not old.job or (folder.path / JOB).exists())
        if not (old and has_job and old.is_of(lens, self._settings)):
            files = (path for path in folder.path.iterdir() if path.is_file())
            set_aside(folder.path, [path for path in files if not path.name.startswith(".")])
            return new
        (folder.path / PICTURE).unlink(missing_ok=True)
        is_edited = old.is_edited or folder.is_edited(old)
        if old.paths != new.paths and not is_edited:  # the data have moved, and the job must follow
            return new
        return replace(old, is_edited=is_edited, outcome=None)

    def _run(self, task: Callable[[], Report], deadline: float) -> Report:
        settings = self._settings
        try:
            return self._deputy.run(task, deadline, settings.megabytes)
        except OutOfTime:
            cause = f"it passed the time limit of {settings.minutes:g} minutes; raise --max-minutes"
            return Report(Outcome.failure(cause, limit="minutes"))
        except OutOfMemory:
            cause = f"it passed the memory limit of {settings.megabytes:g} MB; raise --max-memory"
            return Report(Outcome.failure(cause, limit="megabytes"))
        except Died as error:
            return Report(Outcome.failure(error, transient=True))

    def _after(self, record: Record, stage: str, report: Report) -> Record:
        return replace(
            record,
            outcome=report.outcome,
            settings=asdict(self._settings),
            seconds={**record.seconds, stage: round(report.seconds, 2)},
            megabytes=round(max(record.megabytes, self._deputy.peak)),
        )
