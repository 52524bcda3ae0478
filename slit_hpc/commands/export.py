"""Write a run's combined posterior for ArviZ, GetDist or COOLEST."""

import argparse
from pathlib import Path

from slit_hpc.commands.arguments import add_plugin_argument
from slit_hpc.commands.main import Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run, finished or in progress")
    parser.add_argument(
        "--format", type=str.lower, choices=("arviz", "getdist", "coolest"), required=True
    )
    parser.add_argument("--out", type=Path, help="the folder to write (default: DIR/FORMAT)")
    add_plugin_argument(parser)


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.api.results import export_results, load_results

    results = load_results(args.folder, plugins=args.plugin)
    paths = export_results(results, args.format, args.out)
    text = "\n".join(f"Wrote {path}" for path in paths)
    verdict = {"converged": results.converged, "grade": results.grade, "warnings": results.warnings}
    return Output(text, {"files": paths, **verdict})
