"""Sampling the posterior of a job.

Every MPI rank imports this module, and the workers need neither the sampler nor the file
libraries. So those are imported inside the functions, once the workers have left.
"""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from slit_hpc.api.checks import as_job, as_path
from slit_hpc.errors import InputError
from slit_hpc.parallel.launch import open_or_borrow_pool

if TYPE_CHECKING:
    from slit_hpc.io.chain_store.kept_fit import KeptFit
    from slit_hpc.model.chain import Chain
    from slit_hpc.model.job import Job
    from slit_hpc.results.fit import Fit
    from slit_hpc.results.run_results import Results

log = logging.getLogger(__name__)


def sample_posterior(
    job: "Job | Fit | str | Path",
    out: str | Path,
    *,
    r_pix: float | Literal["all"] | None = None,
    steps: int | None = None,
    walkers: int | None = None,
    seed: int | None = None,
    processes: int = 1,
    pool: Any = None,
    checkpoint_seconds: float | None = None,
) -> "Results":
    """Sample the posterior or resume it, as `slit-hpc sample` does, and combine the chains.

    Each chain begins with a fit. That is skipped if you pass a `Fit`, or if `optimize` has kept
    one of the same job, and at another r_pix only the search for the lens is skipped. The chains
    are the same either way, bit for bit. Progress goes to the logger "slit_hpc" at the level INFO.

    Under `mpiexec` with no `pool`, only rank 0 returns. The other ranks work for it, and then
    exit. That is faster than passing schwimmbad's `MPIPool`, whose first rank does no work.

    Args:
        job: The data, the model and the priors; or the path of a job file; or a `Fit`, whose job
            is then sampled.
        out: The run's folder, which gets one HDF5 file for each r_pix. Chains that it already
            holds are resumed.
        r_pix: One source resolution. By default each that the job lists is sampled in turn, but a
            task of a SLURM array takes only its own entry of the list, unless this is "all".
        steps: The total length that each chain is to reach. By default it runs until it has
            converged.
        walkers: The size of the ensemble. By default it is the job's, or else enough for the
            parameters and the ranks.
        seed: The seed of all random numbers. By default it is the job's, or else 0.
        processes: The number of local processes to compute on.
        pool: In place of `processes`, a schwimmbad pool or anything else with
            `map(function, tasks)`. It stays open, each worker gets the data once, and the chain
            is the same as without it. The default `walkers` are those of one process, so set them
            for a large pool. A stop waits for the step in progress, and it is up to your pool to
            notice a worker that dies. Open an `MPIPool` without `with`: it closes itself at exit,
            and closing it twice can crash MPICH.
        checkpoint_seconds: The time between checkpoints. By default it grows from 5 to 45 seconds
            with the chain.

    Returns:
        The combined posterior of all the chains in `out`.

    Raises:
        InputError: An argument is not allowed, or `out` holds a chain of another job.
        SolveError: The fit or a solve failed. Every whole step is saved.
    """
    run = sample_chains(
        job,
        out,
        r_pix=r_pix,
        steps=steps,
        walkers=walkers,
        seed=seed,
        processes=processes,
        pool=pool,
        checkpoint_seconds=checkpoint_seconds,
    )
    if run is None:
        raise SystemExit(0)
    from slit_hpc.api.results import load_results

    return load_results(run.folder, plugins=run.job.plugins)


@dataclass(frozen=True, eq=False, repr=False)
class SampledChains:
    """The chains that one call of `sample_chains` has run, before they are combined.

    Attributes:
        job: The job that was sampled.
        folder: The run's folder.
        r_pix: The source resolutions that the call was to sample.
        chains: One chain for each of them, or none after a dry run.
    """

    job: "Job"
    folder: Path
    r_pix: tuple[float, ...]
    chains: "list[Chain]"

    def __repr__(self) -> str:
        return f"<SampledChains in {self.folder}: r_pix {list(self.r_pix)}>"

    @cached_property
    def facts(self) -> list[dict[str, Any]]:
        """The size and the convergence of each chain, as `sample --json` prints them."""
        from slit_hpc.results.run_tables import chain_facts

        return [chain_facts(chain) for chain in self.chains]

    @property
    def converged(self) -> bool:
        """Whether every chain is long enough to quote."""
        return all(facts["converged"] for facts in self.facts)

    def table(self) -> str:
        """Return `facts` as aligned text, with one line for each chain."""
        from slit_hpc.results.run_tables import chains_table

        return chains_table(self.facts)


def sample_chains(
    job: "Job | Fit | str | Path | None",
    out: str | Path,
    *,
    r_pix: float | Literal["all"] | None = None,
    steps: int | None = None,
    walkers: int | None = None,
    seed: int | None = None,
    processes: int = 1,
    pool: Any = None,
    checkpoint_seconds: float | None = None,
    dry_run: bool = False,
) -> SampledChains | None:
    """Run the chains that `sample_posterior` combines. MPI workers get None.

    A `job` of None stands for the demo lens. A `dry_run` only checks the job, the options and the
    chains that the folder already holds.
    """
    with open_or_borrow_pool(processes, pool) as ranks:
        if ranks.is_worker():
            return None
        from slit_hpc.sampling.request import Request

        with ranks.stop.interruptible():
            _check_order(job, out)
            job, start = _job_and_start(job)
        choices = r_pix, steps, walkers, seed, checkpoint_seconds
        request = Request(job, as_path("out", out), *choices, start)
        if dry_run:
            request.check()
            return SampledChains(job, request.out, request.resolutions(), [])
        from slit_hpc.sampling.run import sample_on

        chains = sample_on(ranks, request)
    run = SampledChains(job, request.out, request.resolutions(), chains)
    if steps is None and not run.converged:
        log.warning("not converged within max_steps; raise it in [sampler] and run this again")
    if left_out := request.left_out():
        log.info(
            "the job also lists r_pix %s, which `combine` will expect. Run this again without "
            "--r-pix to sample the rest, or first shorten `r_pix` in the job to do without it",
            ", ".join(f"{value:g}" for value in left_out),
        )
    return run


def _check_order(job: object, out: object) -> None:
    """Refuse a folder in the place of the job, together with a job in the place of the folder."""
    if isinstance(job, str | Path) and not isinstance(out, str | Path):
        from slit_hpc.model.job import Job
        from slit_hpc.results.fit import Fit

        if isinstance(out, Job | Fit):
            kind = type(out).__name__.lower()
            raise InputError(
                f"the arguments are swapped: the {kind} comes first and the folder second, as in "
                f"sample_posterior({kind}, {str(job)!r})"
            )


def _job_and_start(given: "Job | Fit | str | Path | None") -> "tuple[Job, KeptFit | None]":
    if given is None:
        from slit_hpc.simulation.demo import demo_job

        log.info("no JOB was given, so this samples the built-in demo lens")
        return demo_job(), None
    if isinstance(given, str | Path):
        return as_job(given), None
    from slit_hpc.results.fit import Fit
    from slit_hpc.sampling.kept_stages import finished_fit

    if isinstance(given, Fit):
        return given.job, finished_fit(given.r_pix, given.mode, given.posterior.pilot)
    return as_job(given), None
