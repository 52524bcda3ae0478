"""Compare models of the same pixels by their Bayesian evidence, ln Z.

With --out, run it again to resume, or to add a job.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path

from slit_hpc.commands.arguments import add_pool_arguments, add_r_pix_argument
from slit_hpc.commands.main import Output
from slit_hpc.parallel.launch import open_pool


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("jobs", type=Path, nargs="+", metavar="JOB", help="one for each model")
    add_r_pix_argument(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="a folder for evidence.json and for checkpoints"
    )
    add_pool_arguments(parser)


def run(args: argparse.Namespace) -> Output | None:
    with open_pool(args.processes) as pool, ExitStack() as held:
        if pool.is_worker():
            return None
        from slit_hpc.io.chain_store.stage_checkpoints import StageCheckpoints
        from slit_hpc.io.jobfile.reader import load_job
        from slit_hpc.io.lock import WriterLock
        from slit_hpc.results.folder import write_folder
        from slit_hpc.sampling.pilot import Checkpoint, no_checkpoint
        from slit_hpc.workflows.evidence.comparison import as_text, check_comparable, compare_on
        from slit_hpc.workflows.result_folder import check_results, write_result

        check_comparable(jobs := [load_job(path) for path in args.jobs])
        r_pix = args.r_pix or jobs[0].source.middle_r_pix
        checkpoints: list[Checkpoint] = [no_checkpoint] * len(jobs)
        if args.out:
            check_results(args.out, ["evidence"], jobs)
            write_folder(args.out, {})
            held.enter_context(WriterLock(args.out / "evidence"))
            checkpoints = [
                StageCheckpoints(args.out / f"evidence{r_pix:g}_{i}", job, pool.stop.sheltered)
                for i, job in enumerate(jobs)
            ]
        summary = compare_on(pool, checkpoints, jobs, r_pix)
        if args.out:
            write_result(args.out, "evidence", summary, {})
    return Output(as_text(summary), summary)
