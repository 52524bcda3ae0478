"""Solve for the source at the job's values, and write it with the model and the residuals."""

import argparse
from pathlib import Path

from slit_hpc.commands.arguments import add_single_solve_arguments
from slit_hpc.commands.main import Output


def configure(parser: argparse.ArgumentParser) -> None:
    add_single_solve_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="FILE.fits", help="where to write the result")


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.api.fitting import solve_job

    result, r_pix = solve_job(args.job, args.r_pix, threads=args.threads, out=args.out)
    rows, columns = result.source.shape
    text = f"{result.chi2_text()} at r_pix {r_pix:g}, on a {columns} x {rows} source"
    data = {"chi2_nu": result.overall_chi2_nu, "r_pix": r_pix, "source_shape": (rows, columns)}
    data |= {"amplitudes": dict(result.amplitudes), "out": args.out}
    if result.bands:
        data["bands"] = {
            name: {"chi2_nu": fit.chi2_nu, "amplitudes": dict(fit.amplitudes)}
            for name, fit in result.bands.items()
        }
    return Output(text + (f"\nwrote {args.out}" if args.out else ""), data)
