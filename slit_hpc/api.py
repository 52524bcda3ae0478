"""What the commands do, as functions for notebooks and scripts. `slit_hpc` exports these names."""

from pathlib import Path

from slit_hpc.inference import posterior
from slit_hpc.inference.sampling.run import sample_job
from slit_hpc.io.jobfile.from_arrays import job_from_arrays
from slit_hpc.model.job import Job
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.results.exports.formats import export_results
from slit_hpc.results.run_results import Results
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
    """Solve for the source at the job's own values, with no fit of the lens."""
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
) -> Results:
    """Sample or resume into the folder `out`, as `slit-hpc sample` does, and combine the chains.

    Under `mpiexec` only rank 0 returns: the others work for it, and then exit.
    """
    chains = sample_job(
        job, out, r_pix=r_pix, steps=steps, walkers=walkers, seed=seed, processes=processes
    )
    if chains is None:
        raise SystemExit(0)
    return load_results(out)


def load_results(folder: str | Path, draws: int = 100) -> Results:
    """A finished run, or one in progress. The source's mean and scatter take `draws` solves."""
    return Results.load(folder, draws)


def write_report(results: Results, folder: str | Path | None = None) -> Path:
    """Write what `slit-hpc report` does, and return the path of the page."""
    from slit_hpc.reporting import build  # matplotlib is slow to import

    return build.write_report(results, folder)
