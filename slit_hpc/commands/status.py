"""Show how far the chains of a run, or a survey, have got. This never disturbs a run."""

import argparse
from pathlib import Path

from slit_hpc.commands.main import Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder of a run or a survey")


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.api.results import run_status

    status = run_status(args.folder)
    return Output(str(status), status.as_dict())
