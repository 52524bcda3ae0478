"""Write a commented starter job from an image and a PSF, with a preview picture beside it."""

import argparse
import shlex
from pathlib import Path

from slit_hpc.arguments import number, whole_number
from slit_hpc.cli import Output, run_command

_DATA_KEYS = (
    *("image", "psf", "pixel_scale", "psf_supersampling"),
    *("noise_map", "weight_map", "background_rms", "exposure_time", "mask"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    positive, any_number = number(0, exclusive=True), number(-1e9)
    add = parser.add_argument
    add("image", help="a FITS image with the lens near its middle, or FILE.fits[EXTENSION]")
    add("psf", help="a FITS picture of the PSF")
    add("--out", type=Path, default=Path("job.toml"), help="the job to write (default: job.toml)")
    add("--force", action="store_true", help="replace an existing job and preview")
    add("--pixel-scale", type=positive, metavar="ARCSEC", help="default: from the image's WCS")
    add("--psf-supersampling", type=whole_number(1), metavar="N", help="PSF pixels per pixel")
    add("--noise-map", metavar="FITS", help="1 sigma of each pixel (default: measured)")
    add("--weight-map", metavar="FITS", help="the inverse variance of each pixel")
    add("--background-rms", type=positive, metavar="RMS", help="default: measured")
    add("--exposure-time", type=positive, metavar="SECONDS", help="default: estimated")
    add("--mask", metavar="FITS", help="non-zero where pixels may be fitted")
    add(
        "--cutout",
        type=whole_number(1),
        nargs=3,
        metavar=("COLUMN", "ROW", "SIZE"),
        help="use this square of a mosaic, in pixels counted from 1",
    )
    add(
        "--center",
        type=any_number,
        nargs=2,
        metavar=("X", "Y"),
        help="the lens's position, in arcseconds from the middle",
    )
    add("--theta-e", type=positive, metavar="ARCSEC", help="the Einstein radius (default: guessed)")
    add(
        "--lens-light",
        action=argparse.BooleanOptionalAction,
        help="whether the image holds the lens galaxy (default: detected)",
    )


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.errors import InputError
    from slit_hpc.io.job_writer import write_job
    from slit_hpc.io.output_file import check_new
    from slit_hpc.results.orientation import x_is_east
    from slit_hpc.workflows.starter.first_job import first_job, measure_noise
    from slit_hpc.workflows.starter.first_look import first_look
    from slit_hpc.workflows.starter.preview import draw_preview

    path = args.out if args.out.suffix and not args.out.is_dir() else args.out / "job.toml"
    if path.suffix.lower() != ".toml":
        raise InputError(f"--out {path}: must be a .toml file or a folder")
    picture = path.with_name(f"{path.stem}_preview.png")
    if not args.force:
        check_new(path)
    data = {key: getattr(args, key) for key in _DATA_KEYS if getattr(args, key) is not None}
    if args.cutout:
        data["cutout"] = {"center": args.cutout[:2], "size": args.cutout[2]}
    data, measured, observation = measure_noise(data)
    look = first_look(
        observation, args.center and tuple(args.center), args.theta_e, args.lens_light
    )
    job, comments = first_job(data, look)
    write_job(job, path, comments={**comments, **measured}, overwrite=args.force)
    draw_preview(look, picture, x_is_east(job))
    facts = {
        "job": path,
        "preview": picture,
        "pixel_scale": observation.grid.pixel_scale,
        **{key: data.get(key) for key in ("background_rms", "exposure_time", "correlation")},
        "lens_light": look.galaxy is not None,
        "center": look.centre,
        "theta_E": look.theta_E,
        "mask_radius": look.mask_radius,
    }
    lines = [f"{key:<16}{_shown(value)}" for key, value in facts.items() if value is not None]
    advice = f"Look at the preview, then run: slit-hpc check {shlex.quote(str(path))}"
    return Output("\n".join([*lines, "", advice]), facts)


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    run_command("init")
