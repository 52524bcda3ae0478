"""The evidence of each job, with warnings on how far their differences can be trusted."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from slit_hpc.errors import InputError
from slit_hpc.inversion.reweighted import Reweighted
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.io.chain_store.job_changes import data_differences, listing
from slit_hpc.likelihood.galaxy_base import needs_base
from slit_hpc.likelihood.galaxy_light import galaxies_of
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool
from slit_hpc.results.grading.grade import fit_findings, grade_of
from slit_hpc.results.provenance import FORMAT_VERSION, Summary, made_from
from slit_hpc.sampling.pilot import Arrays, Checkpoint
from slit_hpc.sampling.posterior import Posterior
from slit_hpc.sampling.resident import map_over
from slit_hpc.workflows.checkpointed_fit import checkpointed_fit
from slit_hpc.workflows.evidence.common_prior import Candidate, under_common_priors
from slit_hpc.workflows.evidence.integral import log_evidence
from slit_hpc.workflows.evidence.result import Comparison
from slit_hpc.workflows.result_folder import checkpoint_in, claimed, write_result

log = logging.getLogger(__name__)

_STEM = "evidence"  # the name of the result's file, and the start of its checkpoints' names
DEPENDS_ON = (
    "ln Z depends on the priors of the free parameters, on r_pix, and on a prior for the source "
    "that is learnt from these jobs together. So compare jobs of one command only. The error is "
    "that of the integration. Each job counts the one mode that its fit found."
)


def compare_on(
    pool: Pool, jobs: Sequence[Job], names: Sequence[str], out: Path | None, r_pix: float
) -> Comparison:
    """Find each job's evidence, or resume from the folder `out`. Call this on the pool's master."""
    _check_comparable(jobs, names)
    with claimed(out, [_STEM], jobs):
        checkpoints = [
            checkpoint_in(out, f"{_STEM}{r_pix:g}_{i}", job, pool) for i, job in enumerate(jobs)
        ]
        summary = _summary(pool, checkpoints, jobs, names, r_pix)
        if out:
            write_result(out, _STEM, summary, {})
    return Comparison(summary)


def _check_comparable(jobs: Sequence[Job], names: Sequence[str]) -> None:
    """Refuse jobs of other data, and those whose likelihood is no density of the pixels."""
    for job, name in zip(jobs, names, strict=True):
        if not isinstance(solver := solver_of(job.source), Reweighted):
            raise InputError(
                f'{name}: source.solver is "{solver.name}", which has no evidence; '
                'it must be "reweighted" or "analytic"'
            )
        if job.quasar:
            raise InputError(
                f"{name}: a job with [quasar] has no evidence, as its fit changes the noise"
            )
        if changes := data_differences(jobs[0], job, psf=False):
            raise InputError(
                f"{names[0]} and {name} are not of the same pixels, mask and noise, so "
                f"their evidence cannot be compared. Copy one, and change its model."
                f"{listing(changes)}"
            )


def _summary(
    pool: Pool,
    checkpoints: Sequence[Checkpoint],
    jobs: Sequence[Job],
    names: Sequence[str],
    r_pix: float,
) -> Summary:
    """The contents of evidence.json. Each job has a checkpoint for its fit and its integral."""
    pairs = zip(checkpoints, jobs, strict=True)
    fits = [
        checkpointed_fit(pool, partial(checkpoint, "fit"), job, r_pix) for checkpoint, job in pairs
    ]
    with pool.stop.interruptible(), threadpool_limits(1):
        candidates, rows = under_common_priors(fits), list[Summary]()
        for checkpoint, name, fit, candidate in zip(
            checkpoints, names, fits, candidates, strict=True
        ):
            stage = f"integral{_fingerprint(fit.job, candidate)}"
            integral = partial(_integral, pool, name, fit, candidate)
            value, sd = checkpoint(stage, integral)["estimate"].tolist()
            row = {"job": name, "log_evidence": value, "log_evidence_sd": sd}
            rows.append(row | {"grade": grade_of(fit_findings(fit)), "free": fit.names})
    return {
        "format_version": FORMAT_VERSION,
        "made_from": made_from(jobs),
        "r_pix": r_pix,
        "jobs": rows,
        "warnings": list(_warnings(jobs, candidates, rows)),
        "depends_on": DEPENDS_ON,
    }


def _integral(pool: Pool, name: str, fit: Posterior, candidate: Candidate) -> Arrays:
    log.info("%s: integrating", name)
    valley = Valley.straight(len(fit.names))
    if adjustment := fit.pilot.adjustment:
        relative = adjustment.valley
        valley = Valley(relative.leader, relative.knots + fit.start[relative.leader], relative.sags)
    return {"estimate": np.array(log_evidence(fit.job, candidate, valley, map_over(pool, fit.job)))}


def _fingerprint(job: Job, candidate: Candidate) -> str:
    """A digest of the job's seed, and of all that its integral takes from the other jobs."""
    digest = hashlib.sha256(str(job.sampler.seed).encode())
    for array in candidate.state.to_arrays().values():
        digest.update(array.tobytes())
    return digest.hexdigest()[:16]


def _galaxies(job: Job) -> list[object]:
    """Each band's stated galaxies, and whether one is fitted under its pixelated lens light."""
    return [(galaxies_of(job, image), needs_base(job, image)) for image in job.bands]


def _warnings(
    jobs: Sequence[Job], candidates: Sequence[Candidate], rows: Sequence[Summary]
) -> Iterator[str]:
    first = jobs[0]
    for job, candidate, row in zip(jobs, candidates, rows, strict=True):
        name, grade = row["job"], row["grade"]
        both = f"{rows[0]['job']} and {name}"
        if candidate.family != candidates[0].family:
            yield (
                f"{both} differ too much in their source or their lens to share a prior for the "
                "source. A pixelated source learns its own from these pixels, which flatters it. "
                "Trust no difference between them under a few tens."
            )
        elif _galaxies(job) != _galaxies(first):
            yield (
                f"{both} do not have the same GALAXY. Its shape and its fluxes were fitted to "
                "these pixels, and ln Z charges nothing for them."
            )
        if grade != "A":
            yield f"{name}: its fit has grade {grade}. `optimize` gives the reasons."
