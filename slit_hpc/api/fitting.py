"""Fitting a lens, and solving for its source."""

from pathlib import Path

from slit_hpc.api.checks import as_job
from slit_hpc.model.job import Job
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.results.fit import Fit
from slit_hpc.results.graded_posterior import Posterior
from slit_hpc.sampling import posterior


def fit_lens(job: Job | str | Path, r_pix: float | None = None) -> Fit:
    """Find the best fit of a job from a rough start, with its errors and its grade."""
    job = as_job(job)
    return Fit(Posterior(job, job.source.middle_r_pix if r_pix is None else r_pix))


def reconstruct_source(job: Job, r_pix: float = 3) -> Reconstruction:
    """Solve for the source at the job's own values, with no fit of the lens.

    Args:
        job: The data and the model.
        r_pix: Source pixels across an image pixel, at least 1.

    Returns:
        The source, the model image with its parts, and the residuals.

    Raises:
        SolveError: The solve did not converge.
    """
    return posterior.reconstruct(job, r_pix)
