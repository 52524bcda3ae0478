"""Sampling the posterior of a job."""

from pathlib import Path
from typing import Any

from slit_hpc.api.results import load_results
from slit_hpc.model.job import Job
from slit_hpc.results.run_results import Results
from slit_hpc.sampling.run import sample_job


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
