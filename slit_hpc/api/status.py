"""How far a run or a survey has got."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from slit_hpc.results.status import RunStatus
from slit_hpc.workflows.survey.summary import in_words, read_summary, summary_now


@dataclass(frozen=True, repr=False)
class SurveyStatus:
    """The progress of a survey. Printing it gives the counts and the population in sentences.

    Attributes:
        folder: The survey's folder.
        summary: The keys of survey.json, brought up to date from the lenses' own records.
        tables_are_behind: Whether the grades have changed since the survey wrote its tables.
    """

    folder: Path
    summary: dict[str, Any]
    tables_are_behind: bool

    @property
    def lenses(self) -> int:
        """The number of lenses in the survey."""
        return self.summary["lenses"]

    @property
    def done(self) -> int:
        """The number of lenses that are finished."""
        return self.summary["done"]

    @property
    def grades(self) -> dict[str, int]:
        """The number of finished lenses that have each of the grades "A", "B" and "C"."""
        return self.summary["grades"]

    def as_dict(self) -> dict[str, Any]:
        """Return what `slit-hpc status --json` prints."""
        return dict(self.summary)

    def __str__(self) -> str:
        lines = in_words(self.summary)
        if self.tables_are_behind:
            lines.append("The tables are behind these counts until `survey` next writes them.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<SurveyStatus of {self.folder}: {self.done} of {self.lenses} lenses done>"


def read_status(folder: Path) -> RunStatus | SurveyStatus:
    """Return the progress of the survey in a folder, or else that of the run in it."""
    if not (stored := read_summary(folder)):
        return RunStatus.read(folder)
    summary = summary_now(folder.resolve(), stored)
    return SurveyStatus(folder, summary, summary["grades"] != stored["grades"])
