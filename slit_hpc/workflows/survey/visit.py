"""What a rank does with a lens: claim it, see what it lacks, and have that done."""

import shutil
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from slit_hpc.data.catalogue.lenses import ListedLens
from slit_hpc.errors import Busy, InputError, SlitError
from slit_hpc.io.lock import WriterLock, active_writer
from slit_hpc.io.output_file import make_folder
from slit_hpc.parallel.child_process import ChildProcess, Died, OutOfMemory, OutOfTime
from slit_hpc.workflows.survey.earlier import set_aside
from slit_hpc.workflows.survey.record import JOB, PICTURE, LensFolder, Outcome, Record, Settings
from slit_hpc.workflows.survey.resuming import DRAFT, adopted, move_draft, resumed
from slit_hpc.workflows.survey.roster import Entry
from slit_hpc.workflows.survey.stages import StageReport, Start, fit_stage, start_stage
from slit_hpc.workflows.survey.stamps import stamp


class Call(NamedTuple):
    """A lens for a rank to fit. If `patient`, it waits to see whether a lock on it is alive."""

    lens: ListedLens
    patient: bool


class Answer(NamedTuple):
    """A lens's record, and whether this run made it. There is none if another job has the lens."""

    record: Record | None
    is_new: bool = False


class Visitor:
    """Fits the lenses that one rank is given, in a child process with limits on time and memory.

    Each lens is locked while it is fitted, so any number of jobs can share a survey.
    """

    def __init__(self, out: Path, settings: Settings, start: Start) -> None:
        self._out, self._settings, self._start, self._child = out, settings, start, ChildProcess()

    def describe(self, call: Call | None) -> str:
        return f"the lens {call.lens.name!r}" if call else "its end"

    def __call__(self, call: Call | None) -> Answer:
        if call is None:
            self._child.close()
            return Answer(None)
        lens, folder = call.lens, LensFolder(self._out, call.lens.name)
        try:
            if record := self._answered(lens):
                return Answer(record)
            if not call.patient and active_writer(folder.record):
                return Answer(None)
            make_folder(folder.path)
            with WriterLock(folder.record):
                record = self._answered(lens)
                return Answer(record) if record else Answer(self._fitted(lens, folder), True)
        except Busy:
            return Answer(None)
        except (SlitError, OSError) as error:  # even the record may not have reached the disk
            unsaved = Record(lens.name, "", [], [], outcome=Outcome.of_disk(error))
            return Answer(replace(unsaved, settings=asdict(self._settings)), True)

    def _answered(self, lens: ListedLens) -> Record | None:
        """Return the lens's record, if it is current and a new try could give no more."""
        record = Entry.of(lens, self._settings, self._out).finished(self._out)
        return record if record and record.answers(self._settings) else None

    def _fitted(self, lens: ListedLens, folder: LensFolder) -> Record:
        deadline = time.monotonic() + 60 * self._settings.minutes
        folder.save(record := resumed(lens, self._settings, folder.path))
        if not record.job:
            record = self._started(lens, folder, record, deadline)
        if record.job:
            record = self._with_fit(folder, record, deadline)
        if record.outcome and not record.outcome.method and not all(map(Path.exists, lens.files)):
            record = replace(record, outcome=replace(record.outcome, transient=True))
        folder.save(record)
        return record

    def _started(
        self, lens: ListedLens, folder: LensFolder, record: Record, deadline: float
    ) -> Record:
        """Search for the lens, and return the record with its starter job or its failure."""
        draft = folder.path / DRAFT
        task = partial(start_stage, self._start, lens.rows, draft / JOB, self._settings.r_pix)
        try:
            report = self._run(task, deadline)
            record = replace(record, notes=[*record.notes, *report.warnings])
            if not (record := self._after(record, "init", report)).outcome:
                folder.save(record := adopted(folder.path, record))
                move_draft(folder.path)
        except InputError as error:
            return replace(record, outcome=Outcome.failure(error, transient=True))
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return record

    def _with_fit(self, folder: LensFolder, record: Record, deadline: float) -> Record:
        """Fit the job, and return the record with the outcome. A quick fit stays until then."""
        report = self._run(partial(fit_stage, folder.path, self._settings.quick), deadline)
        if record.modules or any(name.endswith(".py") for name in record.job):
            self._child.close()  # another lens's plugin may register the same names
        if not report.outcome or not report.outcome.method:
            if record.outcome:
                set_aside(folder.path, [folder.record, folder.path / PICTURE])
            return self._after(replace(record, chains={}), "fit", report)
        paths = folder.path.glob("rpix*.h5") if report.outcome.method == "chain" else ()
        record = replace(record, chains={path.name: stamp(path) for path in paths})
        said = " ".join(report.outcome.reasons).casefold()
        notes = [text for text in report.warnings if text.casefold().rstrip(".") not in said]
        outcome = replace(report.outcome, notes=notes)
        return self._after(record, "fit", report._replace(outcome=outcome))

    def _run(self, task: Callable[[], StageReport], deadline: float) -> StageReport:
        settings = self._settings
        try:
            return self._child.run(task, deadline, settings.megabytes)
        except OutOfTime:
            cause = f"it passed the time limit of {settings.minutes:g} minutes; raise --max-minutes"
            return StageReport(Outcome.failure(cause, limit="minutes"))
        except OutOfMemory:
            cause = f"it passed the memory limit of {settings.megabytes:g} MB; raise --max-memory"
            return StageReport(Outcome.failure(cause, limit="megabytes"))
        except Died as error:
            return StageReport(Outcome.failure(error, transient=True))

    def _after(self, record: Record, stage: str, report: StageReport) -> Record:
        return replace(
            record,
            outcome=report.outcome,
            settings=asdict(self._settings),
            seconds={**record.seconds, stage: round(report.seconds, 2)},
            megabytes=round(max(record.megabytes, self._child.peak)),
        )
