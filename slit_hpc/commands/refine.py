"""Turn a starlet source into Sersic and shapelet components, and write a job with those."""

import argparse
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from slit_hpc.api.studies import refine_source
from slit_hpc.commands.arguments import add_single_solve_arguments, number, whole_number
from slit_hpc.commands.main import Output
from slit_hpc.workflows.refinement.settings import Settings


def configure(parser: argparse.ArgumentParser) -> None:
    add_single_solve_arguments(parser)

    def add(flag: str, kind: Callable[[str], object], default: object, meaning: str) -> None:
        parser.add_argument(flag, type=kind, default=default, help=f"{meaning} (default {default})")

    add("--out", Path, "refined.toml", "the new job file")
    add("--target", number(0), Settings.target, "the chi2_nu to reach over each component's images")
    add("--max-order", whole_number(0), Settings.max_order, "the shapelets' highest order")
    add("--contrast", number(0), Settings.contrast, "the weakest peak, as a share of the strongest")
    add("--max-components", whole_number(1), Settings.max_components, "the most peaks to keep")


def run(args: argparse.Namespace) -> Output:
    refined = refine_source(
        args.job,
        args.out,
        r_pix=args.r_pix,
        target=args.target,
        max_order=args.max_order,
        contrast=args.contrast,
        max_components=args.max_components,
        threads=args.threads,
    )
    data = {
        "job": refined.path,
        "components": [asdict(component) for component in refined.components],
        "chi2_nu": refined.chi2_nu,
        "starlet_chi2_nu": refined.starlet_chi2_nu,
    }
    return Output(f"{refined}\nwrote {refined.path}", data)
