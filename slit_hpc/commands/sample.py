"""Sample the posterior of a job into DIR/rpixR.h5, or resume. Under srun or mpiexec, use MPI."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from slit_hpc.commands.arguments import add_pool_arguments, number, whole_number
from slit_hpc.commands.main import Output
from slit_hpc.parallel.launch import open_pool

if TYPE_CHECKING:
    from slit_hpc.model.job import Job

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", nargs="?", type=Path, metavar="JOB", help="a job file (default: the demo lens)")
    add("--out", required=True, type=Path, metavar="DIR", help="the run folder")
    add(
        "--r-pix",
        type=_r_pix,
        metavar="R",
        help="one value, or `all` of the job's list in turn. That is the default, but a task of a "
        "SLURM array takes its own entry",
    )
    add("--steps", type=whole_number(1), metavar="N", help="in total (default: until converged)")
    add("--walkers", type=whole_number(1), metavar="W", help="default: enough for the ranks")
    add("--seed", type=whole_number(0), metavar="S", help="default: the job's, or 0")
    add(
        "--checkpoint-seconds",
        type=number(0),
        metavar="T",
        help="between checkpoints (default: 5 to 45, as the chain grows)",
    )
    add("--dry-run", action="store_true", help="only check the job, the options and DIR's chains")
    add_pool_arguments(parser)


def run(args: argparse.Namespace) -> Output | None:
    with open_pool(args.processes) as pool:
        if pool.is_worker():
            return None
        from slit_hpc.sampling.request import Request

        with pool.stop.interruptible():
            job = _load(args.job)
        choices = args.r_pix, args.steps, args.walkers, args.seed, args.checkpoint_seconds
        request = Request(job, args.out, *choices)
        if args.dry_run:
            request.check()
            r_pix = list(request.resolutions())
            return Output(f"ready to sample r_pix {r_pix} into {args.out}", {"r_pix": r_pix})
        from slit_hpc.results.run_tables import chain_facts, chains_table
        from slit_hpc.sampling.run import sample_on

        chains = [chain_facts(chain) for chain in sample_on(pool, request)]
    converged = all(facts["converged"] for facts in chains)
    if not converged and args.steps is None:
        log.warning("not converged within max_steps; raise it in [sampler] and run this again")
    return Output(chains_table(chains), {"chains": chains, "converged": converged})


def _r_pix(text: str) -> float | str:
    try:
        return "all" if text.strip().lower() == "all" else number(1)(text)
    except argparse.ArgumentTypeError as error:
        raise argparse.ArgumentTypeError(f"{error}, nor `all`") from None


def _load(path: Path | None) -> "Job":
    if path is not None:
        from slit_hpc.io.jobfile.reader import load_job

        return load_job(path)
    from slit_hpc.simulation.demo import demo_job

    log.info("no JOB was given, so this samples the built-in demo lens")
    return demo_job()
