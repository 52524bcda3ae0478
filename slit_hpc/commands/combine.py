"""Combine the chains of a run into DIR/posterior.h5, with equal weight for each r_pix."""

import argparse
import logging
from pathlib import Path

from slit_hpc.commands.arguments import add_plugin_argument
from slit_hpc.commands.main import Output

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run folder")
    add_plugin_argument(parser)


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.results.combination import combine_run, write_posterior
    from slit_hpc.results.grading.grade import headline
    from slit_hpc.results.run_tables import chains_table, combination_data, parameters_table

    result = combine_run(args.folder, args.plugin)
    path = args.folder / "posterior.h5"
    write_posterior(result, path)
    for finding in result.warnings:
        log.warning("%s", finding)
    data = {**combination_data(result), "file": path}
    verdict = "Converged" if result.converged else "NOT converged"
    closing = (
        f"{headline(result.warnings)} {verdict}. Wrote {len(result.samples)} samples to {path}."
    )
    text = "\n\n".join([chains_table(data["chains"]), parameters_table(result), closing])
    return Output(text, data)
