"""Validate a job, and print what was understood: data, parameters, source grids and their cost."""

import argparse

from slit_hpc.commands.main import Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", help="the job file")
    parser.add_argument("--quick", action="store_true", help="do not time a proposal")


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.api.finding import check_job

    checkup = check_job(args.job, quick=args.quick)
    return Output(str(checkup), checkup.as_dict())
