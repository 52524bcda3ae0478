"""The fit that `optimize` makes: it reports each stage, and keeps each in a file as it ends."""

import logging
import time
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from slit_hpc.errors import SlitError
from slit_hpc.fit.parallel_map import Function, Mapper, serial_map
from slit_hpc.fit.progress import narrated
from slit_hpc.io.chain_store.kept_fit import KeptFit, write_kept_fit
from slit_hpc.io.chain_store.stage_checkpoints import Shelter
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.job import Job
from slit_hpc.sampling.kept_stages import FINISHED, finished_fit, fitted_after, stages_to_reuse
from slit_hpc.sampling.pilot import MODE, REFIT, Arrays

log = logging.getLogger(__name__)

_ACTIVITIES = {  # what the fit does on its way to each stage
    MODE: "searching for the lens",
    REFIT: "refining the lens and its source",
    FINISHED: "measuring the errors",
}
_REMINDER_SECONDS = 15.0  # between the lines that say that a long stage is still running


class KeepingFitter:
    """Fits a job in this process, and writes each stage to a file as soon as it has ended.

    A file that cannot be written costs one warning, and never the fit.

    Attributes:
        stages: The arrays of each finished stage, by its name.
        path: The file that holds the stages, or None if none does.
    """

    def __init__(
        self, job: Job, r_pix: float, path: Path | None, sheltered: Shelter = nullcontext
    ) -> None:
        self._job, self._r_pix, self._sheltered = job, r_pix, sheltered
        self.path = path
        self.stages: dict[str, Arrays] = {}
        self._started = self._last_line = time.monotonic()

    def fit(self, kept: KeptFit | None) -> PilotState:
        """Run the stages that the kept fit lacks, and return the finished pilot state."""
        self.stages = stages_to_reuse(kept, self._r_pix)
        was_finished = FINISHED in self.stages
        if not was_finished:
            self._report(self._activity())
        with narrated():
            pilot = fitted_after(self.stages, self._map, self._run, self._job, self._r_pix).pilot
        if not (was_finished and kept and kept.path == self.path):
            self._write(finished_fit(self._r_pix, self.stages[MODE]["theta"], pilot))
        if not was_finished:
            self._report("the fit is finished" + (f", and kept in {self.path}" * bool(self.path)))
        return pilot

    def _run(self, name: str, stage: Callable[[], Arrays]) -> Arrays:
        self.stages[name] = stage()
        self._write(KeptFit(self._r_pix, self.stages))
        self._report(self._activity())
        return self.stages[name]

    def _map(self, function: Function) -> Mapper:
        """Map the fit's independent tasks in turn, and break a long silence between two of them."""

        def reminding(task: Any) -> Any:
            if time.monotonic() - self._last_line > _REMINDER_SECONDS:
                self._report(f"still {self._activity()}")
            return function(task)

        return serial_map(reminding)

    def _activity(self) -> str:
        return next(words for stage, words in _ACTIVITIES.items() if stage not in self.stages)

    def _report(self, words: str) -> None:
        self._last_line = time.monotonic()
        log.info("r_pix %g: %s (%.0f s)", self._r_pix, words, self._last_line - self._started)

    def _write(self, fit: KeptFit) -> None:
        if self.path is None:
            return
        with self._sheltered():
            try:
                write_kept_fit(self.path, self._job, fit)
            except SlitError as error:
                log.warning("the fit is not kept for later commands: %s", error)
                self.path = None
