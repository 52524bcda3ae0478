"""Turn a starlet source into Sersic and shapelet components, and write a job with those."""

import argparse
from collections.abc import Callable
from pathlib import Path

from slit_hpc.commands.arguments import add_single_solve_arguments, number, whole_number
from slit_hpc.commands.main import Output
from slit_hpc.workflows.refinement.settings import Settings


def configure(parser: argparse.ArgumentParser) -> None:
    add_single_solve_arguments(parser)

    def add(flag: str, kind: Callable[[str], object], default: object, meaning: str) -> None:
        parser.add_argument(flag, type=kind, default=default, help=f"{meaning} (default {default})")

    add("--out", Path, "refined.toml", "the new job file")
    add("--target", number(0), Settings.target, "for chi2_nu over each component's images")
    add("--max-order", whole_number(0), Settings.max_order, "of the shapelets")
    add("--contrast", number(0), Settings.contrast, "of the weakest peak to the strongest")
    add("--max-components", whole_number(1), Settings.max_components, "the most peaks to keep")


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.io.job_writer import write_job
    from slit_hpc.io.jobfile.reader import load_job
    from slit_hpc.io.output_file import check_new
    from slit_hpc.kernels.threads import use_threads
    from slit_hpc.workflows.refinement.hybrid import refine

    job = load_job(args.job)
    check_new(args.out)
    settings = Settings(args.target, args.max_order, args.contrast, args.max_components)
    with use_threads(args.threads):
        refined = refine(job, args.r_pix or job.source.middle_r_pix, settings)
    write_job(refined.job, args.out)
    chi2_nu, components = refined.reconstruction.overall_chi2_nu, refined.components()
    row = "{x:9.4f}{y:9.4f}{R_sersic:10.4f}{n_sersic:10.2f}{n_max:7d}{chi2_nu:9.3f}"
    lines = [
        f"{'x':>9}{'y':>9}{'R_sersic':>10}{'n_sersic':>10}{'n_max':>7}{'chi2_nu':>9}",
        *(row.format(**component) for component in components),
        f"chi2_nu = {chi2_nu:.4f} (with starlets, {refined.starlet_chi2_nu:.4f})",
        f"wrote {args.out}",
    ]
    data = {"job": args.out, "components": components, "chi2_nu": chi2_nu}
    return Output("\n".join(lines), data | {"starlet_chi2_nu": refined.starlet_chi2_nu})
