"""Fit many mock lenses from starts off the truth, and measure how well the error bars hold.

Run it again to resume, or to add mocks, r_pix or chains.
"""

import argparse
from pathlib import Path

from slit_hpc.commands.arguments import add_pool_arguments, add_r_pix_list, whole_number
from slit_hpc.commands.main import Output
from slit_hpc.commands.mock_flags import add_recipe_arguments, recipe_from
from slit_hpc.parallel.launch import open_pool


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
    add("--max-steps", type=whole_number(1), metavar="N", help="for a chain that does not converge")
    add("--solver", metavar="NAME", help="reweighted, or threshold, which samples every mock")
    add_pool_arguments(parser)
    add_recipe_arguments(parser, "Whatever is not set varies from mock to mock.")


def run(args: argparse.Namespace) -> Output | None:
    with open_pool(args.processes) as pool:
        if pool.is_worker():
            return None
        from slit_hpc.io.jobfile.reader import load_job
        from slit_hpc.workflows.calibration.folder import Folder
        from slit_hpc.workflows.calibration.plan import Plan
        from slit_hpc.workflows.calibration.run import calibrate_on
        from slit_hpc.workflows.calibration.summary import as_text

        plan = Plan(
            recipe=recipe_from(args),
            seed=args.seed,
            mocks=args.mocks,
            job=load_job(args.job) if args.job else None,
            r_pix=tuple(args.r_pix or ()),
            solver=args.solver,
            chains=args.chains,
            max_steps=args.max_steps,
        )
        plan.check()
        folder = Folder(args.out)
        summary = calibrate_on(pool, plan, folder)
    text = f"{as_text(summary)}\n\nWrote {folder.summary} and {folder.plot}"
    return Output(text, {**summary, "plot": folder.plot})
