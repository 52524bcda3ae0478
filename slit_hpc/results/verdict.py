"""Whether a run can be quoted, and what to do next, in plain words."""

import shlex
from typing import NamedTuple

from slit_hpc.results.run_results import Results
from slit_hpc.version import LIKELIHOOD

_NEXT_STEPS = {
    "A": "Next: if the residuals look like noise and the source like a galaxy, quote the table.",
    "B": "Next: settle each warning before you quote the numbers.",
    "C": "Next: mend what the first warning names, and sample into a new folder.",
}


class Verdict(NamedTuple):
    """A run's grade as a letter and as a sentence, its warnings, and what to do next."""

    grade: str
    headline: str
    warnings: list[str]
    next_step: str

    def __str__(self) -> str:
        return "\n".join([self.headline, *(f"- {w}" for w in self.warnings), self.next_step])


def judge(results: Results) -> Verdict:
    """Put a run's grade, the state of its chains and the next step into words."""
    step = _NEXT_STEPS[results.grade]
    chains = "Converged."
    if not results.converged or results.run.missing:
        chains = (
            "Converged so far, but the run is incomplete."
            if results.converged
            else "Not converged."
        )
        step = (
            f"Next: run `{_resume_command(results)}` to finish the chains, unless that is still "
            "running. Then make this report again."
        )
        if results.run.likelihood != LIKELIHOOD:
            step = "Next: sample the job into a new folder, as this run cannot be resumed."
    warnings = [*results.warnings, *results.notes]
    return Verdict(results.grade, f"{results.run.headline} {chains}", warnings, step)


def _resume_command(results: Results) -> str:
    path = results.job.path
    job = [str(path)] if path else [] if results.true_source else ["JOB"]
    return shlex.join(["slit-hpc", "sample", *job, "--out", str(results.folder)])
