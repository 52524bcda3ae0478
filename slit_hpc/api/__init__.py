"""What the commands do, as functions for notebooks and scripts. `slit_hpc` exports these names."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from slit_hpc.io.jobfile.from_arrays import job_from_arrays
from slit_hpc.model.job import Job
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.results.exports.formats import export_results
from slit_hpc.results.run_results import Results
from slit_hpc.sampling import posterior
from slit_hpc.sampling.run import sample_job
from slit_hpc.simulation.demo import demo_job

__all__ = [
    "Results",
    "demo_job",
    "export_results",
    "job_from_arrays",
    "load_results",
    "reconstruct_source",
    "sample_posterior",
    "write_report",
]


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


def sample_posterior(
    job: Job,
    out: str | Path,
    *,
    r_pix: float | None = None,
    steps: int | None = None,
    walkers: int | None = None,
    seed: int | None = None,
    processes: int = 1,
    pool: Any = None,
) -> Results:
    """Sample or resume, as `slit-hpc sample` does, and combine the chains.

    Under `mpiexec` with no `pool`, only rank 0 returns: the others work for it, and then exit.

    Args:
        job: The data, the model and the priors.
        out: The run's folder. Chains that it holds are resumed.
        r_pix: One source resolution; by default each that the job lists, in turn.
        steps: The length to reach, in total; by default until the chain has converged.
        walkers: By default the job's, or enough for the parameters and the ranks.
        seed: By default the job's, or 0.
        processes: The number of local processes to compute on.
        pool: In place of `processes`, a schwimmbad pool or anything else with
            `map(function, tasks)`. It stays open. The chain is the same as without it.

    Returns:
        The combined posterior of all the chains in `out`.

    Raises:
        InputError: An argument is not allowed, or `out` holds a chain of another job.
        SolveError: The fit or a solve failed. Every whole step is saved.
    """
    choices: dict[str, Any] = {"r_pix": r_pix, "steps": steps, "walkers": walkers, "seed": seed}
    if sample_job(job, out, **choices, processes=processes, pool=pool) is None:
        raise SystemExit(0)
    return load_results(out, plugins=job.plugins)


def load_results(
    folder: str | Path, draws: int = 100, plugins: Sequence[str] | None = None
) -> Results:
    """Read a finished run, or the last checkpoints of one in progress.

    Args:
        folder: The run's folder.
        draws: How many solves give the source's mean and scatter, when those are asked for.
        plugins: Files or modules to run in place of those that the run's job names. By default
            only those are run that you have loaded with a job before.

    Returns:
        The chains, combined with equal weight for each r_pix.

    Raises:
        InputError: The folder holds no samples, or chains of different jobs or likelihoods, or its
            job names a plugin that is not yours.
    """
    return Results.load(folder, draws, plugins)


def write_report(results: Results, folder: str | Path | None = None) -> Path:
    """Write the HTML page, the figures and the tables, as `slit-hpc report` does.

    Args:
        results: From `sample_posterior` or `load_results`.
        folder: A new or empty one, or an earlier report; by default `report` within the run's.

    Returns:
        The path of the page.
    """
    from slit_hpc.results.report import build  # matplotlib is slow to import

    return build.write_report(results, folder)
