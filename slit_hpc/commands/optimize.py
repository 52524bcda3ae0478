"""Find the best fit from a rough start, with its Laplace errors, its grade and its picture."""

import argparse
import logging
import os
from dataclasses import asdict
from pathlib import Path

from slit_hpc.commands.arguments import add_single_solve_arguments
from slit_hpc.commands.main import Output
from slit_hpc.errors import InputError, SlitError
from slit_hpc.io.output_file import make_folder
from slit_hpc.version import LIKELIHOOD

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    add_single_solve_arguments(parser)
    parser.add_argument(
        "--out", type=Path, metavar="JOB.toml", help="write a new job that starts at the best fit"
    )
    parser.add_argument("--picture", type=Path, metavar="FILE.png", help="default: JOB_fit.png")


def run(args: argparse.Namespace) -> Output:
    import numpy as np

    from slit_hpc.io.job_writer import write_job
    from slit_hpc.io.jobfile.reader import load_job
    from slit_hpc.io.output_file import check_new
    from slit_hpc.kernels.threads import use_threads
    from slit_hpc.results.graded_posterior import Posterior
    from slit_hpc.results.grading.bounds import CONFIDENCE, laplace_marginals, upper_limits
    from slit_hpc.results.grading.grade import headline, shows_no_lensing
    from slit_hpc.results.quasar.quantities import around_best_fit, as_paragraphs
    from slit_hpc.results.report.overview import save_overview

    job = load_job(args.job)
    r_pix = args.r_pix or job.source.middle_r_pix
    if args.out:
        check_new(args.out)
        make_folder(args.out.parent)
    picture = _picture_path(args)
    with use_threads(args.threads):
        posterior = Posterior(job, r_pix)
        fit, findings = posterior.reconstruct(), posterior.findings
    best = dict(zip(posterior.names, posterior.start, strict=True))
    errors = dict(zip(posterior.names, posterior.covariance.diagonal() ** 0.5, strict=True))
    parameters = {name: {"value": best[name], "sd": errors[name]} for name in best}
    shown = {name: f"{best[name]:>12.6f} +- {errors[name]:.6f}" for name in best}
    for name, limit in upper_limits(job, laplace_marginals(job, posterior.pilot)).items():
        parameters[name]["upper_limit"] = limit
        shown[name] = f"  < {limit:.6f} with {CONFIDENCE:.0%} probability"
    lines = [] if shows_no_lensing(findings) else [f"{k:<28}{text}" for k, text in shown.items()]
    if quasar := around_best_fit(job, posterior.pilot).rows() if job.quasar else {}:
        lines += ["", as_paragraphs(job, quasar), ""]
    lines += [f"{fit.chi2_text()} at r_pix {r_pix:g}", headline(findings)]
    failure = ""
    try:
        if args.out:
            inside = np.clip(posterior.start, posterior.space.lower, posterior.space.upper)
            write_job(job.with_values(dict(zip(best, inside, strict=True))), args.out)
            lines.append(f"wrote {args.out}")
        if picture:
            save_overview(picture, job, fit, posterior.lens, headline(findings))
            lines.append(f"Look at {picture}")
    except SlitError as error:  # such as a full disk, which must not lose the fit
        failure, picture = f"the fit could not be saved: {error}", None
    data = {
        "grade": posterior.grade,
        "warnings": posterior.warnings,
        "parameters": parameters,
        "chi2_nu": fit.overall_chi2_nu,
        "r_pix": r_pix,
        "covariance": posterior.covariance,
        "likelihood": LIKELIHOOD,
        "laplace_fallback": posterior.pilot.fallback or None,
        "signs": asdict(posterior.signs),
        "picture": picture,
    }
    if fit.bands:
        data["bands"] = {name: {"chi2_nu": own.chi2_nu} for name, own in fit.bands.items()}
    if quasar:
        data["quasar"] = {name: {"value": row.mean, "sd": row.sd} for name, row in quasar.items()}
    return Output("\n".join(lines), data, failure)


def _picture_path(args: argparse.Namespace) -> Path | None:
    """Beside the job that is written or read, or else here; None if both folders are read-only."""
    if args.picture:
        if args.picture.suffix.lower() not in (".png", ".pdf"):
            raise InputError(f"--picture {args.picture}: must be a .png or a .pdf file")
        make_folder(args.picture.parent)
        return args.picture
    job = args.out or args.job
    for folder in job.parent, Path():
        if os.access(folder, os.W_OK) and folder.stat().st_mode & 0o222:
            return folder / f"{job.stem}_fit.png"
    log.warning("this folder is read-only, so no picture is drawn; name one with --picture")
    return None
