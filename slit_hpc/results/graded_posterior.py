"""The `Posterior` that users get, which grades its best fit as `optimize` does."""

import logging
from functools import cached_property

from slit_hpc.io.jobfile.search_table import check_overrules_applied
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.job import Job
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.results.grading.findings import Finding
from slit_hpc.results.grading.grade import fit_findings, grade_of
from slit_hpc.sampling import posterior

log = logging.getLogger(__name__)


class Posterior(posterior.Posterior):
    __doc__ = posterior.Posterior.__doc__

    def __init__(self, job: Job, r_pix: float = 3, pilot: PilotState | None = None) -> None:
        check_overrules_applied(job)
        super().__init__(job, r_pix, pilot)
        if self.pilot is not pilot:  # a copy for a pool's worker fits nothing, and repeats nothing
            for warning in self.warnings:
                log.warning("%s", warning)

    @cached_property
    def best_fit(self) -> Reconstruction:
        """The source, the model image with its parts, and the residuals at the best fit."""
        return self.reconstruct()

    @cached_property
    def findings(self) -> list[Finding]:
        """What is wrong with the best fit, worst first, each with its kind and its grade."""
        return fit_findings(self)

    @property
    def grade(self) -> str:
        """The grade of the best fit. A means "quote it", B "look first", and C "do not use"."""
        return grade_of(self.findings)

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the best fit and its errors, each with what to do about it."""
        return [str(finding) for finding in self.findings]
