"""Make a mock lens by fine ray tracing, and write its job file, its data and its truth."""

import argparse
from pathlib import Path
from textwrap import indent

from tabulate import tabulate

from slit_hpc.api.mocks import simulate_lens
from slit_hpc.commands.arguments import whole_number
from slit_hpc.commands.main import Output
from slit_hpc.commands.mock_flags import add_recipe_arguments, choices_from


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--demo", action="store_true", help="write the built-in demo lens")
    which.add_argument(
        "--index",
        type=whole_number(0),
        metavar="N",
        help="write mock N of `calibrate` run with the same flags",
    )
    which.add_argument(
        "--raw",
        action="store_true",
        help="an image for `init`, with a bright, twisted galaxy, a neighbour and cosmic rays",
    )
    add_recipe_arguments(
        parser, "By default a spiral, seen as a quad through an SIE by the ir camera at S/N 500."
    )


def run(args: argparse.Namespace) -> Output:
    mock = simulate_lens(
        args.out,
        seed=args.seed,
        index=args.index,
        raw=args.raw,
        demo=args.demo,
        **choices_from(args),
    )
    rows = [(name, f"{value:.4f}") for name, value in mock.truth.parameters.items()]
    table = tabulate(rows, tablefmt="plain", disable_numparse=True, colalign=("left", "right"))
    text = f"Wrote {mock.path}, with these true values:\n{indent(table, '  ')}"
    return Output(text, {"image" if args.raw else "job": mock.path, **mock.summary})
