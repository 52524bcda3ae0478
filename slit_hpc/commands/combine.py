"""Combine the chains of a run into DIR/posterior.h5, with equal weight for each r_pix."""

import argparse
from pathlib import Path

from slit_hpc.commands.arguments import add_plugin_argument
from slit_hpc.commands.main import Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run folder")
    add_plugin_argument(parser)


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.api.results import combination_data, combination_text, combine_chains

    combination = combine_chains(args.folder, plugins=args.plugin)
    return Output(combination_text(combination), combination_data(combination))
