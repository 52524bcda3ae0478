"""Sample the posterior of a job into DIR/rpixR.h5, or resume. Under srun or mpiexec, use MPI."""

import argparse
from pathlib import Path

from slit_hpc.api.sampling import sample_chains
from slit_hpc.commands.arguments import add_pool_arguments, number, whole_number
from slit_hpc.commands.main import Output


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
    sampled = sample_chains(
        args.job,
        args.out,
        r_pix=args.r_pix,
        steps=args.steps,
        walkers=args.walkers,
        seed=args.seed,
        processes=args.processes,
        checkpoint_seconds=args.checkpoint_seconds,
        dry_run=args.dry_run,
    )
    if sampled is None:
        return None
    if args.dry_run:
        listed = ", ".join(f"{r_pix:g}" for r_pix in sampled.r_pix)
        text = f"ready to sample r_pix {listed} into {args.out}"
        return Output(text, {"r_pix": list(sampled.r_pix)})
    return Output(sampled.table(), {"chains": sampled.facts, "converged": sampled.converged})


def _r_pix(text: str) -> float | str:
    try:
        return "all" if text.strip().lower() == "all" else number(1)(text)
    except argparse.ArgumentTypeError as error:
        raise argparse.ArgumentTypeError(f"{error}, nor `all`") from None
