"""Find the best fit from a rough start, with its Laplace errors, its grade and its picture."""

import argparse
import logging
import os
from dataclasses import asdict
from pathlib import Path

from slit_hpc.arguments import add_single_solve_arguments
from slit_hpc.cli import Output, run_command
from slit_hpc.errors import InputError
from slit_hpc.io.output_file import make_folder

log = logging.getLogger("slit_hpc.optimize")


def configure(parser: argparse.ArgumentParser) -> None:
    add_single_solve_arguments(parser)
    parser.add_argument(
        "--out", type=Path, metavar="JOB.toml", help="write a new job that starts at the best fit"
    )
    parser.add_argument("--picture", type=Path, metavar="FILE.png", help="default: JOB_fit.png")


def run(args: argparse.Namespace) -> Output:
    import numpy as np

    from slit_hpc.inference.posterior import Posterior
    from slit_hpc.io.job_writer import write_job
    from slit_hpc.io.jobfile.reader import load_job
    from slit_hpc.io.output_file import check_new
    from slit_hpc.kernels.threads import use_threads
    from slit_hpc.results.grade import fit_findings, grade_of, headline, shows_no_lensing
    from slit_hpc.results.quasar_quantities import around_best_fit, as_paragraphs
    from slit_hpc.results.report.overview import save_overview

    job = load_job(args.job)
    r_pix = args.r_pix or job.source.middle_r_pix
    picture = _picture_path(args)
    if args.out:
        check_new(args.out)
    with use_threads(args.threads):
        posterior = Posterior(job, r_pix)
        fit, findings = posterior.reconstruct(), fit_findings(posterior)
    best = dict(zip(posterior.names, posterior.start, strict=True))
    errors = dict(zip(posterior.names, posterior.covariance.diagonal() ** 0.5, strict=True))
    for finding in findings:
        log.warning("%s", finding)
    if fallback := posterior.pilot.fallback:
        log.warning("the errors are a first estimate, as %s; `sample` measures them", fallback)
    lines = [f"{name:<28}{best[name]:>12.6f} +- {errors[name]:.6f}" for name in best]
    if shows_no_lensing(findings):
        lines = []
    if quasar := around_best_fit(job, posterior.pilot).rows() if job.quasar else {}:
        lines += ["", as_paragraphs(job, quasar), ""]
    lines += [f"{fit.chi2_text()} at r_pix {r_pix:g}", headline(findings)]
    if args.out:
        inside = np.clip(posterior.start, posterior.space.lower, posterior.space.upper)
        write_job(job.with_values(dict(zip(best, inside, strict=True))), args.out)
        lines.append(f"wrote {args.out}")
    save_overview(
        picture, job, fit, posterior.space.values(posterior.start).mass, headline(findings)
    )
    lines.append(f"Look at {picture}")
    data = {
        "grade": grade_of(findings),
        "warnings": [str(finding) for finding in findings],
        "parameters": {name: {"value": best[name], "sd": errors[name]} for name in best},
        "chi2_nu": fit.overall_chi2_nu,
        "r_pix": r_pix,
        "covariance": posterior.covariance,
        "laplace_fallback": fallback or None,
        "signs": asdict(posterior.signs),
        "picture": picture,
    }
    if fit.bands:
        data["bands"] = {name: {"chi2_nu": own.chi2_nu} for name, own in fit.bands.items()}
    if quasar:
        data["quasar"] = {name: {"value": row.mean, "sd": row.sd} for name, row in quasar.items()}
    return Output("\n".join(lines), data)


def _picture_path(args: argparse.Namespace) -> Path:
    """Beside the job that is written or read, or here if that folder is read-only."""
    if args.picture:
        if args.picture.suffix.lower() not in (".png", ".pdf"):
            raise InputError(f"--picture {args.picture}: must be a .png or a .pdf file")
        make_folder(args.picture.parent)
        return args.picture
    job = args.out or args.job
    writable = os.access(job.parent, os.W_OK) and job.parent.stat().st_mode & 0o222
    return (job.parent if args.out or writable else Path()) / f"{job.stem}_fit.png"


if __name__ == "__main__":
    run_command("optimize")
