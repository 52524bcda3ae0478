"""Search the arcs for subhaloes, and map the smallest mass that would have been seen.

Run it again to resume, or to apply another false-alarm rate.
"""

import argparse
from pathlib import Path

from slit_hpc.api.studies import scan_subhaloes
from slit_hpc.commands.arguments import add_job_arguments, add_pool_arguments, number
from slit_hpc.commands.main import Output
from slit_hpc.model.settings.scan import SCAN


def configure(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the scan's folder")
    parser.add_argument(
        "--false-alarm",
        type=number(0),
        default=SCAN.false_alarm,
        metavar="P",
        help="the chance that noise alone gives a detection anywhere (default %(default)s)",
    )
    parser.add_argument(
        "--free-form", action="store_true", help="assume no profile, and map the convergence"
    )
    add_pool_arguments(parser)


def run(args: argparse.Namespace) -> Output:
    scan = scan_subhaloes(
        args.job,
        args.out,
        r_pix=args.r_pix,
        false_alarm=args.false_alarm,
        free_form=args.free_form,
        processes=args.processes,
    )
    job = None if args.free_form else scan.job_path
    lines = [str(scan), f"Look at {scan.picture}"]
    lines += [f"For the posterior, run `sample` on {job}"] if job else []
    return Output("\n".join(lines), scan.summary | {"picture": scan.picture, "job": job})
