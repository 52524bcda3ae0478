"""Fit many mock lenses from starts off the truth, and measure how well the error bars hold.

Run it again to resume, or to add mocks, r_pix or chains.
"""

import argparse
from pathlib import Path

from slit_hpc.api.mocks import calibrate_errors
from slit_hpc.commands.arguments import add_pool_arguments, add_r_pix_list, whole_number
from slit_hpc.commands.main import Output
from slit_hpc.commands.mock_flags import add_recipe_arguments, choices_from


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", nargs="?", type=Path, help="imitate this job's PSF, noise, mask and fitted lens")
    add("--out", type=Path, required=True, metavar="DIR", help="the calibration's folder")
    add("--mocks", type=whole_number(1), default=60, metavar="N", help="how many (default 60)")
    add_r_pix_list(parser, "the job's, or 2 3 4 5")
    add(
        "--chains",
        type=whole_number(0),
        default=0,
        metavar="N",
        help="also sample the first N mocks, and compare the chains with the Laplace errors",
    )
    add("--max-steps", type=whole_number(1), metavar="N", help="end a chain that has not converged")
    add("--solver", metavar="NAME", help="reweighted, or threshold, which samples every mock")
    add_pool_arguments(parser)
    add_recipe_arguments(parser, "Whatever is not set varies from mock to mock.")


def run(args: argparse.Namespace) -> Output:
    calibration = calibrate_errors(
        args.job,
        args.out,
        mocks=args.mocks,
        r_pix=args.r_pix,
        chains=args.chains,
        max_steps=args.max_steps,
        solver=args.solver,
        seed=args.seed,
        processes=args.processes,
        **choices_from(args),
    )
    text = f"{calibration}\n\nWrote {calibration.path} and {calibration.picture}"
    return Output(text, {**calibration.summary, "plot": calibration.picture})
