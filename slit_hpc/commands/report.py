"""Write a run's report: one HTML page, each figure as PDF and PNG, the table, and the source."""

import argparse
from pathlib import Path

from slit_hpc.commands.arguments import add_plugin_argument, whole_number
from slit_hpc.commands.main import Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run, or a survey's lens")
    parser.add_argument("--out", type=Path, help="the report's folder (default: DIR/report)")
    parser.add_argument(
        "--draws", type=whole_number(2), default=100, help="posterior draws of the source (100)"
    )
    add_plugin_argument(parser)


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.api.reports import make_report

    report = make_report(args.folder, args.out, draws=args.draws, plugins=args.plugin)
    text = f"{report.text}\n\nOpen {report.page}. Its figures and tables are beside it."
    return Output(text, {"page": report.page, **report.values})
