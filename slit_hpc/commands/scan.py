"""Search the arcs for subhaloes, and map the smallest mass that would have been seen.

Run it again to resume, or to apply another false-alarm rate.
"""

import argparse
from pathlib import Path

from slit_hpc.commands.arguments import add_job_arguments, add_pool_arguments, number
from slit_hpc.commands.main import Output
from slit_hpc.errors import InputError
from slit_hpc.parallel.launch import open_pool

_RATES = 0.002, 0.5  # a lower one needs more draws than the master should hold
_RESULTS = "scan", "free_form"


def configure(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the scan's folder")
    parser.add_argument(
        "--false-alarm",
        type=number(0),
        default=0.01,
        metavar="P",
        help="the chance that noise alone gives a detection anywhere (default 0.01)",
    )
    parser.add_argument(
        "--free-form", action="store_true", help="assume no profile, and map the convergence"
    )
    add_pool_arguments(parser)


def run(args: argparse.Namespace) -> Output | None:
    with open_pool(args.processes) as pool:
        if pool.is_worker():
            return None
        low, high = _RATES
        if not low <= args.false_alarm <= high:
            raise InputError(f"--false-alarm {args.false_alarm:g}: must be from {low} to {high}")
        from slit_hpc.io.chain_store.stage_checkpoints import StageCheckpoints
        from slit_hpc.io.jobfile.reader import load_job
        from slit_hpc.io.lock import WriterLock
        from slit_hpc.results.folder import write_folder
        from slit_hpc.workflows.result_folder import check_results
        from slit_hpc.workflows.substructure import search
        from slit_hpc.workflows.substructure.free_form_output import free_form_text, write_free_form
        from slit_hpc.workflows.substructure.output import as_text, write_search

        search.check_scannable(job := load_job(args.job))
        r_pix = args.r_pix or job.source.middle_r_pix
        check_results(args.out, _RESULTS, [job])
        write_folder(args.out, {})
        with WriterLock(args.out / "scan"):
            stages = StageCheckpoints(args.out / f"scan{r_pix:g}", job, pool.stop.sheltered)
            host = search.host_on(pool, stages, job, r_pix, args.false_alarm)
            if args.free_form:
                summary = write_free_form(host, search.free_form_on(pool, stages, host), args.out)
                text, picture = free_form_text(summary), args.out / "free_form.png"
            else:
                summary = write_search(host, search.search_on(pool, stages, host), args.out)
                text, picture = as_text(summary), args.out / "scan.png"
    paths = {"picture": picture, "job": summary.get("job") and args.out / summary["job"]}
    lines = [text, f"Look at {picture}"]
    lines += [f"For the posterior, run `sample` on {paths['job']}"] if paths["job"] else []
    return Output("\n".join(lines), summary | paths)
