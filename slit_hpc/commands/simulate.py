"""Make a mock lens by fine ray tracing, and write its job file, its data and its truth."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from slit_hpc.commands.arguments import whole_number
from slit_hpc.commands.main import Output
from slit_hpc.commands.mock_flags import add_recipe_arguments, recipe_from
from slit_hpc.errors import InputError
from slit_hpc.simulation.choices import Recipe

_DEFAULTS: dict[str, Any] = {
    "lens": "SIE",
    "configuration": "quad",
    "camera": "ir",
    "theta_e": 1.2,
    "snr": 500.0,
}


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
    from slit_hpc.simulation.demo import demo_mock
    from slit_hpc.simulation.files import save_mock, truth_record
    from slit_hpc.simulation.raw import raw_mock
    from slit_hpc.simulation.suite import follow

    recipe = recipe_from(args)
    if args.demo and (recipe != Recipe() or args.seed):
        raise InputError("--demo is one fixed lens, and takes none of the flags of a mock")
    if args.index is None:
        if len(recipe.galaxies) + bool(recipe.source) > 1:
            raise InputError("a mock has one source: give one --galaxy, or --source")
        recipe = replace(recipe, **{k: getattr(recipe, k) or v for k, v in _DEFAULTS.items()})
    if args.raw:
        mock = raw_mock(recipe, args.seed)
    else:
        mock = demo_mock() if args.demo else follow(recipe, args.index or 0, args.seed)
    path = save_mock(mock, args.out, with_job=not args.raw)
    rows = [f"  {name:<28}{value:9.4f}" for name, value in mock.truth.parameters.items()]
    text = "\n".join([f"Wrote {path}, with these true values:", *rows])
    return Output(text, {"image" if args.raw else "job": path, **truth_record(mock)})
