"""Make a mock lens by fine ray tracing, and write its job file, its data and its truth."""

import argparse
from pathlib import Path
from textwrap import indent

from tabulate import tabulate

from slit_hpc.api.mocks import simulate_lens
from slit_hpc.commands.arguments import whole_number
from slit_hpc.commands.main import Output
from slit_hpc.commands.mock_flags import add_recipe_arguments, choices_from
from slit_hpc.simulation.choices import CROWDS, MOST_BANDS, TELESCOPES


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
    which.add_argument(
        "--crowded",
        nargs="?",
        const=True,
        default=False,
        choices=CROWDS,
        help="an image for `init` of a lens among galaxies and stars, which varies with --seed",
    )
    add = parser.add_argument_group("a crowded mock").add_argument
    add("--telescope", type=str.lower, choices=TELESCOPES, help="default: either, by the seed")
    add("--bands", type=whole_number(1), default=1, metavar="N", help=f"1 to {MOST_BANDS} filters")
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
        crowded=args.crowded,
        telescope=args.telescope,
        bands=args.bands,
        **choices_from(args),
    )
    summary = mock.summary
    values = mock.truth.parameters
    if args.crowded:
        values = {"lens.effective_theta_E": summary["effective_theta_E"]}
    rows = [(name, f"{value:.4f}") for name, value in values.items()]
    table = tabulate(rows, tablefmt="plain", disable_numparse=True, colalign=("left", "right"))
    text = f"Wrote {mock.path}, with these true values:\n{indent(table, '  ')}"
    if objects := [[each[key] for key in ("role", "x", "y")] for each in mock.truth.objects]:
        text += "\n\n" + indent(tabulate(objects, ("role", "x", "y"), "plain", ".2f"), "  ")
    return Output(text, {"image" if args.raw or args.crowded else "job": mock.path, **summary})
