"""The grade and the warnings that go with every export."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.results.grading.findings import Finding
from slit_hpc.results.grading.grade import fit_findings, grade_of, headline
from slit_hpc.results.run_results import Results
from slit_hpc.sampling.posterior import Posterior

log = logging.getLogger(__name__)


class Grading(NamedTuple):
    """A fit's grade as a letter and as a sentence, and its warnings."""

    grade: str
    headline: str
    warnings: list[str]

    @classmethod
    def of(cls, findings: Sequence[Finding]) -> "Grading":
        """The grading of a fit that has those findings."""
        return cls(grade_of(findings), headline(findings), [str(finding) for finding in findings])

    @classmethod
    def of_reconstruction(cls, fit: Reconstruction | None) -> "Grading | None":
        """Return the grading of the run or fit that made a reconstruction, or None if none did."""
        if fit and isinstance(fit.made_by, Results):
            return cls.of(fit.made_by.run.warnings)
        if fit and isinstance(fit.made_by, Posterior):
            return cls.of(fit_findings(fit.made_by))
        return None

    def warn(self) -> None:
        """Log the grade of an export with its reasons, unless it is A."""
        if self.grade != "A":
            log.warning("%s", "\n- ".join([self.headline, *self.warnings]))

    def as_text(self) -> str:
        """Return the headline and then each warning, one to a line."""
        return "".join(f"{' '.join(line.split())}\n" for line in (self.headline, *self.warnings))
