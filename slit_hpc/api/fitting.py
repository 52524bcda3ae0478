"""Fitting a lens, and solving for its source."""

from slit_hpc.model.job import Job
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.sampling import posterior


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
