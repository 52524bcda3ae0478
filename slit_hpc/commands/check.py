"""Validate a job, and print what was understood: data, parameters, source grids and their cost."""

import argparse

from slit_hpc.commands.main import Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", help="the job file")
    parser.add_argument("--quick", action="store_true", help="do not time a proposal")


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.io.jobfile.reader import load_job
    from slit_hpc.workflows.starter.checkup import check_job

    return Output(*check_job(load_job(args.job), timed=not args.quick))
