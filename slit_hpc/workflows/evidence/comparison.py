"""The evidence of each job, and what may be made of their differences."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from slit_hpc.errors import InputError
from slit_hpc.inversion.reweighted import Reweighted
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.io.chain_store.job_changes import data_differences, listing
from slit_hpc.likelihood.galaxy_light import galaxies_of
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool
from slit_hpc.results.grading.grade import fit_findings, grade_of
from slit_hpc.results.provenance import FORMAT_VERSION, made_from
from slit_hpc.sampling.pilot import Arrays, Checkpoint
from slit_hpc.sampling.posterior import Posterior
from slit_hpc.sampling.resident import map_over
from slit_hpc.workflows.checkpointed_fit import checkpointed_fit
from slit_hpc.workflows.evidence.common_prior import Candidate, under_common_priors
from slit_hpc.workflows.evidence.integral import log_evidence

log = logging.getLogger(__name__)

DEPENDS_ON = (
    "ln Z depends on the priors of the free parameters, on r_pix, and on a prior for the source "
    "that is learnt from these jobs together. So compare jobs of one command only. The error is "
    "that of the integration. Each job counts the one mode that its fit found."
)


def check_comparable(jobs: Sequence[Job]) -> None:
    """Refuse jobs of other data, and those whose likelihood is no density of the pixels."""
    for job in jobs:
        if not isinstance(solver := solver_of(job.source), Reweighted):
            raise InputError(
                f'{_name(job)}: source.solver is "{solver.name}", which has no evidence; '
                'it must be "reweighted" or "analytic"'
            )
        if job.quasar:
            raise InputError(
                f"{_name(job)}: a job with [quasar] has no evidence, as its fit changes the noise"
            )
        if changes := data_differences(jobs[0], job, psf=False):
            raise InputError(
                f"{_name(jobs[0])} and {_name(job)} are not of the same pixels, mask and noise, so "
                f"their evidence cannot be compared. Copy one, and change its model."
                f"{listing(changes)}"
            )


def compare_on(
    pool: Pool, checkpoints: Sequence[Checkpoint], jobs: Sequence[Job], r_pix: float
) -> dict[str, Any]:
    """The summary, on the master. Each job has a checkpoint for its fit and its integral."""
    pairs = zip(checkpoints, jobs, strict=True)
    fits = [
        checkpointed_fit(pool, partial(checkpoint, "fit"), job, r_pix) for checkpoint, job in pairs
    ]
    with pool.stop.interruptible(), threadpool_limits(1):
        rivals, rows = under_common_priors(fits), list[dict[str, Any]]()
        for checkpoint, fit, rival in zip(checkpoints, fits, rivals, strict=True):
            stage = f"integral{_fingerprint(fit.job, rival)}"
            value, sd = checkpoint(stage, partial(_integral, pool, fit, rival))["estimate"].tolist()
            row = {"job": _name(fit.job), "log_evidence": value, "log_evidence_sd": sd}
            rows.append(row | {"grade": grade_of(fit_findings(fit)), "free": fit.names})
    return {
        "format_version": FORMAT_VERSION,
        "made_from": made_from(jobs),
        "r_pix": r_pix,
        "jobs": rows,
        "warnings": list(_warnings(jobs, rivals, [row["grade"] for row in rows])),
        "depends_on": DEPENDS_ON,
    }


def as_text(summary: dict[str, Any]) -> str:
    """For a terminal."""
    best = max(summary["jobs"], key=lambda row: row["log_evidence"])
    lines = [f"{'ln Z':>20}{'less the best':>20}  grade  job"]
    for row in summary["jobs"]:
        value, sd = row["log_evidence"], row["log_evidence_sd"]
        apart = f"{value - best['log_evidence']:.2f} +- {np.hypot(sd, best['log_evidence_sd']):.2f}"
        own, apart = f"{value:.2f} +- {sd:.2f}", "best" if row is best else apart
        lines.append(f"{own:>20}{apart:>20}  {row['grade']:5}  {row['job']}")
    return "\n".join([*lines, "", *summary["warnings"], summary["depends_on"]])


def _integral(pool: Pool, fit: Posterior, rival: Candidate) -> Arrays:
    log.info("%s: integrating", _name(fit.job))
    valley = Valley.straight(len(fit.names))
    if adjustment := fit.pilot.adjustment:
        own = adjustment.valley
        valley = Valley(own.leader, own.knots + fit.start[own.leader], own.sags)
    return {"estimate": np.array(log_evidence(fit.job, rival, valley, map_over(pool, fit.job)))}


def _fingerprint(job: Job, rival: Candidate) -> str:
    """Of all that a job's integral takes from the other jobs, and of its seed."""
    digest = hashlib.sha256(str(job.sampler.seed).encode())
    for array in rival.state.to_arrays().values():
        digest.update(array.tobytes())
    return digest.hexdigest()[:16]


def _warnings(
    jobs: Sequence[Job], rivals: Sequence[Candidate], grades: Sequence[str]
) -> Iterator[str]:
    first = jobs[0]
    for job, rival, grade in zip(jobs, rivals, grades, strict=True):
        both = f"{_name(first)} and {_name(job)}"
        if rival.family != rivals[0].family:
            yield (
                f"{both} differ too much in their source or their lens to share a prior for the "
                "source. A pixelated source learns its own from these pixels, which flatters it. "
                "Trust no difference between them under a few tens."
            )
        elif any(galaxies_of(job, k) != galaxies_of(first, k) for k in job.bands):
            yield (
                f"{both} do not have the same GALAXY. Its shape and its fluxes were fitted to "
                "these pixels, and ln Z charges nothing for them."
            )
        if grade != "A":
            yield f"{_name(job)}: its fit has grade {grade}. `optimize` gives the reasons."


def _name(job: Job) -> str:
    return str(job.path or "the job")
