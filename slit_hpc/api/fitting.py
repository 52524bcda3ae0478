"""Fitting a lens, and solving for its source."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from slit_hpc.api.checks import as_job, as_path, check_whole_number
from slit_hpc.api.fitting_files import Destinations
from slit_hpc.data.input_files import check_not_input
from slit_hpc.io.chain_store.kept_fit import kept_fit_path
from slit_hpc.io.reconstruction_file import check_output, write_reconstruction
from slit_hpc.kernels.threads import use_threads
from slit_hpc.model.job import Job
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.model.size_limits import check_source_grid
from slit_hpc.parallel.stop import StopRequest
from slit_hpc.results.fit import Fit
from slit_hpc.results.graded_posterior import Posterior
from slit_hpc.sampling.keeping_fitter import KeepingFitter
from slit_hpc.sampling.kept_stages import find_kept_fit, usual_folders
from slit_hpc.sampling.pilot import MODE
from slit_hpc.sampling.posterior import reconstruct

log = logging.getLogger(__name__)


def fit_lens(
    job: Job | str | Path,
    r_pix: float | None = None,
    *,
    threads: int = 1,
    keep: bool | str | Path = False,
    picture: bool | str | Path = False,
    out: str | Path | None = None,
) -> Fit:
    """Find the best fit from a rough start, with its errors and its grade, as `optimize` does.

    A fit takes from seconds to minutes. It logs each stage to the logger "slit_hpc" at the level
    INFO, and each of its warnings at the level WARNING. It writes no file unless you ask for one.

    If a fit of the same job is kept beside the job file, in the current folder or in the folder
    `keep`, its finished stages are not run again. The result is the same, bit for bit.

    Args:
        job: The data, the model and the priors, or the path of a job file.
        r_pix: Source pixels across an image pixel, at least 1. By default it is the middle of the
            job's list, or the lower of the middle two.
        threads: The number of threads that share each solve. It helps only with large images, and
            never changes the result.
        keep: A folder in which to keep the fit, or True for the job file's folder (or the current
            one, if that is read-only or the job has no file). Each stage is stored as it ends, in
            a file such as `job_fit_rpix3.h5`, so the same call resumes a fit that was stopped.
            The file is named after the job file, so give each job from arrays its own folder.
        picture: A .png or .pdf file for the overview picture, or True for `JOB_fit.png`.
        out: A new job file to write, which starts at the best fit.

    Returns:
        The best fit. If a file could not be written, as on a full disk, a warning is logged and
        the fit is still returned. Its `files` say what was written.

    Raises:
        InputError: An argument is not allowed, `out` exists, or no parameter is free.
        SolveError: The fit failed.
    """
    job, r_pix = _checked(job, r_pix, threads)
    destinations = Destinations.checked(job, keep, picture, out)
    folder = destinations.folder
    path = kept_fit_path(folder, job, r_pix) if folder else None
    with ExitStack() as stack:
        stop = StopRequest()
        if path:  # without a file there is nothing to resume, and Ctrl-C keeps its usual meaning
            stack.enter_context(stop.listening())
        stack.enter_context(stop.interruptible())
        stack.enter_context(use_threads(threads))
        fitter = KeepingFitter(job, r_pix, path, stop.sheltered)
        kept = find_kept_fit(job, r_pix, [*([folder] if folder else []), *usual_folders(job)])
        fit = Fit(Posterior(job, r_pix, fitter.fit(kept)), fitter.stages[MODE]["theta"])
        for warning in fit.warnings:
            log.warning("%s", warning)
        return replace(fit, files=destinations.write(fit, fitter.path))


def reconstruct_source(
    job: Job | str | Path,
    r_pix: float | None = 3,
    *,
    threads: int = 1,
    out: str | Path | None = None,
) -> Reconstruction:
    """Solve for the source at the job's own values, with no fit of the lens.

    Args:
        job: The data and the model, or the path of a job file.
        r_pix: Source pixels across an image pixel, at least 1. None takes the middle of the job's
            list, as `slit-hpc reconstruct` does.
        threads: The number of threads that share the solve. It helps only with large images, and
            never changes the result.
        out: A FITS file to write the result to. It may replace an earlier reconstruction, and no
            other file.

    Returns:
        The source, the model image with its parts, and the residuals.

    Raises:
        InputError: An argument is not allowed, or `out` is another kind of file.
        SolveError: The solve did not converge.
    """
    return solve_job(job, r_pix, threads=threads, out=out).reconstruction


class SolvedJob(NamedTuple):
    """A reconstruction at a job's own values, and the source resolution at which it was made."""

    reconstruction: Reconstruction
    r_pix: float


def solve_job(
    job: Job | str | Path, r_pix: float | None, *, threads: int, out: str | Path | None
) -> SolvedJob:
    """Do the work of `reconstruct_source`, and also return the r_pix that was used."""
    job, r_pix = _checked(job, r_pix, threads)
    path = None if out is None else as_path("out", out)
    if path:
        check_not_input(path, job)
        check_output(path)
    with use_threads(threads):
        reconstruction = reconstruct(job, r_pix)
    if path:
        write_reconstruction(path, reconstruction, job)
    return SolvedJob(reconstruction, r_pix)


def _checked(job: Job | str | Path, r_pix: float | None, threads: int) -> tuple[Job, float]:
    """Check the arguments, read the job if it is a path, and fill in the default r_pix."""
    check_whole_number("threads", threads, 1)
    job = as_job(job)
    r_pix = job.source.middle_r_pix if r_pix is None else r_pix
    check_source_grid(job, r_pix)
    return job, r_pix
