"""Find the best fit from a rough start, with its Laplace errors, its grade and its picture.

The fit is kept beside the job, so this resumes after a stop, and `sample` starts from it.
With --json, `laplace_fallback` gives the reason if the errors are only a first estimate. Where
`deflectors` is above 1, quote `lens.effective_theta_E` of `derived` as the Einstein radius.
"""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slit_hpc.commands.arguments import add_single_solve_arguments
from slit_hpc.commands.main import Output
from slit_hpc.version import LIKELIHOOD

if TYPE_CHECKING:
    from slit_hpc.api.fitting import Fit


def configure(parser: argparse.ArgumentParser) -> None:
    add_single_solve_arguments(parser)
    parser.add_argument(
        "--out", type=Path, metavar="JOB.toml", help="write a new job that starts at the best fit"
    )
    parser.add_argument("--picture", type=Path, metavar="FILE.png", help="default: JOB_fit.png")


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.api.fitting import fit_lens

    picture = args.picture or True
    fit = fit_lens(
        args.job, args.r_pix, threads=args.threads, keep=True, picture=picture, out=args.out
    )
    lines = [fit.summary()]
    lines += [f"wrote {fit.files.job}"] if fit.files.job else []
    lines += [f"Look at {fit.files.picture}"] if fit.files.picture else []
    failure = "the fit could not be saved in full, but it is printed" if fit.files.failed else ""
    return Output("\n".join(lines), _as_json(fit), failure)


def _as_json(fit: "Fit") -> dict[str, Any]:
    quantities: dict[str, dict[str, Any]] = {"sampled": {}, "derived": {}, "quasar": {}}
    for row in fit.rows:
        limit = {} if row.upper_limit is None else {"upper_limit": row.upper_limit}
        quantities[row.kind][row.name] = {"value": row.mean, "sd": row.sd, **limit}
    data = {
        "grade": fit.grade,
        "warnings": fit.warnings,
        "parameters": quantities["sampled"],
        "derived": quantities["derived"],
        "deflectors": fit.deflectors,
        "chi2_nu": fit.reconstruction.overall_chi2_nu,
        "r_pix": fit.r_pix,
        "covariance": fit.posterior.covariance,
        "likelihood": LIKELIHOOD,
        "laplace_fallback": fit.posterior.pilot.fallback or None,
        "signs": asdict(fit.posterior.signs),
        "picture": fit.files.picture,
        "kept": fit.files.kept,
    }
    if bands := fit.reconstruction.bands:
        data["bands"] = {name: {"chi2_nu": band.chi2_nu} for name, band in bands.items()}
    if fit.quasar:
        data["quasar"] = quantities["quasar"]
    return data
