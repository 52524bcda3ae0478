"""Copy the SLURM scripts into a folder, to be edited for your site."""

import argparse
from pathlib import Path

from slit_hpc.api.cluster import copy_slurm_scripts
from slit_hpc.commands.main import Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="made if it does not exist")


def run(args: argparse.Namespace) -> Output:
    files = copy_slurm_scripts(args.folder)
    return Output("\n".join(map(str, files)), {"files": files})
