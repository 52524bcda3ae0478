"""Find the best fit from a rough start, and its Laplace errors."""

import argparse
import logging
from pathlib import Path

from slit_hpc.arguments import add_single_solve_arguments
from slit_hpc.cli import Output, run_command

log = logging.getLogger("slit_hpc.optimize")


def configure(parser: argparse.ArgumentParser) -> None:
    add_single_solve_arguments(parser)
    parser.add_argument(
        "--out", type=Path, metavar="JOB.toml", help="write a new job that starts at the best fit"
    )


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.inference.posterior import Posterior
    from slit_hpc.io.job_writer import write_job
    from slit_hpc.io.jobfile.reader import load_job
    from slit_hpc.io.output_file import check_new
    from slit_hpc.kernels.threads import use_threads
    from slit_hpc.results.findings import filled_prior, poor_fit

    job = load_job(args.job)
    r_pix = args.r_pix or job.source.middle_r_pix
    if args.out:
        check_new(args.out)
    with use_threads(args.threads):
        posterior = Posterior(job, r_pix)
        chi2_nu = posterior.reconstruct().chi2_nu
    best = dict(zip(posterior.names, posterior.start, strict=True))
    errors = dict(zip(posterior.names, posterior.covariance.diagonal() ** 0.5, strict=True))
    warnings = [str(finding) for finding in poor_fit(chi2_nu, job.observation.mask.sum())]
    for name, prior in job.free().items():
        warnings += map(str, filled_prior(name, prior, errors[name]))
    for warning in warnings:
        log.warning(warning)
    lines = [f"{name:<28}{best[name]:>12.6f} +- {errors[name]:.6f}" for name in best]
    lines.append(f"chi2_nu = {chi2_nu:.4f} at r_pix {r_pix:g}")
    if args.out:
        write_job(job.with_values(best), args.out)
        lines.append(f"wrote {args.out}")
    parameters = {name: {"value": best[name], "sd": errors[name]} for name in best}
    data = {"parameters": parameters, "chi2_nu": chi2_nu, "r_pix": r_pix, "warnings": warnings}
    return Output("\n".join(lines), data | {"covariance": posterior.covariance})


if __name__ == "__main__":
    run_command("optimize")
