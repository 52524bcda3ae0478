"""Compare models of the same pixels by their Bayesian evidence, ln Z.

With --out, run it again to resume, or to add a job.
"""

import argparse
from pathlib import Path

from slit_hpc.api.studies import compare_models
from slit_hpc.commands.arguments import add_pool_arguments, add_r_pix_argument
from slit_hpc.commands.main import Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("jobs", type=Path, nargs="+", metavar="JOB", help="one for each model")
    add_r_pix_argument(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="a folder for evidence.json and for checkpoints"
    )
    add_pool_arguments(parser)


def run(args: argparse.Namespace) -> Output:
    comparison = compare_models(args.jobs, out=args.out, r_pix=args.r_pix, processes=args.processes)
    return Output(str(comparison), comparison.summary)
