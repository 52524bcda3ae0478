"""What a survey hands back to its caller."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.table import Table

from slit_hpc.results.population import Population
from slit_hpc.workflows.survey.summary import in_words


@dataclass(frozen=True, eq=False, repr=False)
class SurveyResults:
    """The state of a survey's folder after a run. Print it for a summary in words.

    Attributes:
        folder: The survey's folder. Its `lenses` holds a folder for each lens, with the job, the
            picture of the fit, and any chains.
        table: A row for each lens, with the columns of `catalogue.csv` and their units. A value
            that a lens lacks is masked.
        summary: The content of `survey.json`.
        shortfall: The reason why the run could not do all that was asked, such as a full disk or
            files that are away. It is empty otherwise, even if some lenses have grade C.
    """

    folder: Path
    table: Table
    summary: dict[str, Any]
    shortfall: str = ""

    @property
    def lenses(self) -> int:
        """The number of lenses in the table."""
        return int(self.summary["lenses"])

    @property
    def done(self) -> int:
        """The number of lenses that have been tried as was last asked of them."""
        return int(self.summary["done"])

    @property
    def grades(self) -> dict[str, int]:
        """The number of lenses with each of the grades A, B and C."""
        return dict(self.summary["grades"])

    @property
    def population(self) -> Population | None:
        """The mean and the intrinsic scatter of the lenses' slopes, each with its error.

        It is None if too few lenses have a free slope and a grade that counts.
        """
        stored = self.summary["population"]
        return Population(*(stored[key] for key in Population._fields)) if stored else None

    @property
    def catalogue(self) -> Path:
        """The path of the table as CSV. `catalogue.fits` lies beside it."""
        return self.folder / "catalogue.csv"

    @property
    def gallery(self) -> Path:
        """The path of the page that shows every lens."""
        return self.folder / "index.html"

    def __str__(self) -> str:
        return "\n".join(in_words(self.summary))

    def __repr__(self) -> str:
        grades = ", ".join(f"{count} {grade}" for grade, count in self.grades.items())
        state = f"{self.done} of {self.lenses} lenses done ({grades})"
        return f"<SurveyResults: {state}{', with a shortfall' * bool(self.shortfall)}>"
