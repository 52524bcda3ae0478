"""Write a commented starter job from an image and a PSF, with its mask and a preview picture.

With several images, a flag that describes an image takes one value, or one for each.
"""

import argparse
import logging
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slit_hpc.arguments import each, gathered, number, whole_number
from slit_hpc.cli import Output, run_command
from slit_hpc.errors import InputError

if TYPE_CHECKING:
    from slit_hpc.model.job import Band
    from slit_hpc.workflows.starter.cleaning import FirstLook

log = logging.getLogger("slit_hpc.init")

# Keys of [data]. The flags of the first two kinds may have a value for each image.
_NUMBERS = (
    "pixel_scale",
    "psf_supersampling",
    "background_rms",
    "exposure_time",
    "gain",
    "zero_point",
)
_FILES = ("noise_map", "variance_map", "weight_map", "mask")
_ORDER = (*_NUMBERS[:2], "psf_effective", *_FILES[:3], *_NUMBERS[2:], "mask", "invert_mask")


_OF_LENS = ("lens_light", "center", "theta_E", "quasar_images")  # facts that all images share


def prepare(words: Sequence[str]) -> list[str]:
    numbers, files = (["--" + key.replace("_", "-") for key in keys] for keys in (_NUMBERS, _FILES))
    return gathered(words, numbers, files, words.count("--band"))


def configure(parser: argparse.ArgumentParser) -> None:
    positive, any_number = number(0, exclusive=True), number(-1e9)
    add = parser.add_argument
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # as in --dec -02:12:00
    add(
        "image",
        nargs="?",
        help="a FITS or HDF5 file with the lens near its middle, or FILE.fits[EXTENSION]",
    )
    add("psf", nargs="?", help="a picture of the PSF (default: the one in the image's file)")
    add(
        "--band",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "FILE"),
        help="NAME IMAGE PSF [NOISE] adds an image, and may be repeated. NAME alone picks from a "
        "file with several bands: NIR_H, VIS,NIR_H or all (default: VIS)",
    )
    add("--quasar", action="store_true", help="find a quasar's images, and fit a power law")
    add("--out", type=Path, default=Path("job.toml"), help="the job to write (default: job.toml)")
    add("--force", action="store_true", help="replace an existing job, mask and preview")
    add(
        "--pixel-scale", type=each(positive), metavar="ARCSEC", help="default: from the image's WCS"
    )
    add("--psf-supersampling", type=each(whole_number(1)), metavar="N", help="PSF pixels per pixel")
    add(
        "--psf-effective",
        action=argparse.BooleanOptionalAction,
        help="whether the PSF holds the pixel's response (default: unless it is supersampled)",
    )
    add(
        "--noise-map",
        type=each(str),
        metavar="FITS",
        help="1 sigma of each pixel (default: the file's, or measured)",
    )
    add("--variance-map", type=each(str), metavar="FITS", help="the variance of each pixel")
    add("--weight-map", type=each(str), metavar="FITS", help="the inverse variance of each pixel")
    add("--background-rms", type=each(positive), metavar="RMS", help="default: measured")
    add("--exposure-time", type=each(positive), metavar="SECONDS", help="default: estimated")
    add("--gain", type=each(positive), metavar="G", help="electrons per count of the image")
    add("--zero-point", type=each(any_number), metavar="MAG", help="AB (default: the header's)")
    add("--mask", type=each(str), metavar="FILE", help="a FITS mask, or DS9 regions")
    add(
        "--invert-mask",
        action=argparse.BooleanOptionalAction,
        help="whether the mask marks what is left out (default: the side with the lens is fitted)",
    )
    add(
        "--cutout",
        type=whole_number(1),
        nargs=3,
        metavar=("COLUMN", "ROW", "SIZE"),
        help="use this square of a mosaic, in pixels counted from 1",
    )
    add("--ra", help="with --dec, use the square around this place: degrees, or 10:00:24.5")
    add("--dec", help="degrees, or such as -02:12:00")
    add("--size", type=whole_number(8), metavar="PIXELS", help="that square's side (default: 12″)")
    add(
        "--center",
        type=any_number,
        nargs=2,
        metavar=("X", "Y"),
        help="the lens's position, in arcseconds from the middle",
    )
    add(
        "--theta-e", type=positive, metavar="ARCSEC", help="the Einstein radius (default: searched)"
    )
    add(
        "--lens-light",
        action=argparse.BooleanOptionalAction,
        help="whether the image holds the lens galaxy (default: detected)",
    )
    add("--free-slope", action="store_true", help="fit a power law in place of an isothermal lens")
    add("--no-multipoles", action="store_true", help="take the mass as exactly elliptical")
    add("--no-psf-error", action="store_true", help="take the PSF as exact")
    add("--z-lens", type=positive, metavar="Z", help="with --z-source, for masses and kpc")
    add("--z-source", type=positive, metavar="Z", help="the source's redshift")


def run(args: argparse.Namespace) -> Output:
    from threadpoolctl import threadpool_limits

    from slit_hpc.io.output_file import check_new
    from slit_hpc.results.grade import search_findings
    from slit_hpc.workflows.starter.files import StarterFiles, write_starter
    from slit_hpc.workflows.starter.first_job import Wishes
    from slit_hpc.workflows.starter.first_look import Hints

    path = args.out if args.out.suffix and not args.out.is_dir() else args.out / "job.toml"
    if path.suffix.lower() != ".toml":
        raise InputError(f"--out {path}: must be a .toml file or a folder")
    images = _images(args)
    files = StarterFiles.beside(path, list(images))
    if not args.force:
        check_new(files.job, *files.masks)
    hints = Hints(args.center and tuple(args.center), args.theta_e, args.lens_light)
    wishes = Wishes(
        args.free_slope or args.quasar, _redshifts(args), not args.no_multipoles, args.quasar
    )
    with threadpool_limits(1):  # the matrices are small, and the result must not depend on threads
        job, looks, sources = write_starter(files, images, hints, wishes)
    warnings = [str(finding) for finding in search_findings(looks[0].record)]
    for warning in warnings:
        log.warning("%s", warning)
    bands = list(map(_of_image, job.bands.values(), looks, files.masks))
    facts = {"job": path, "preview": files.preview, **bands[0]}
    lines = _lines(facts, sources[0])
    data = {**facts, "taken": sources[0], "warnings": warnings}
    if bands[1:]:
        lines = _lines({key: facts.get(key) for key in ("job", "preview", *_OF_LENS)}, {})
        data["bands"] = {}
        for name, own, taken in zip(images, bands, sources, strict=True):
            data["bands"][name] = own = {k: v for k, v in own.items() if k not in _OF_LENS}
            lines += ["", name, *(f"  {line}".rstrip() for line in _lines(own, taken))]
            own["taken"] = taken
    advice = f"Look at the preview, then run: slit-hpc optimize {shlex.quote(str(path))}"
    return Output("\n".join([*lines, "", advice]), data)


def _of_image(band: "Band", look: "FirstLook", mask: Path) -> dict[str, Any]:
    noise_keys = "background_rms", "exposure_time", "noise_scale", "correlation"
    return {
        "mask": mask,
        "pixel_scale": band.observation.grid.pixel_scale,
        **{key: band.origin.data.get(key) for key in noise_keys},
        "lens_light": bool(look.arcs.galaxies),
        "center": look.centre,
        "theta_E": float(look.lens[0]),
        **({"quasar_images": len(look.points)} if look.points else {}),
        "mask_radius": look.mask_radius,
        "cosmic_rays": look.masked[0],
        "neighbours": look.masked[1] + max(len(look.arcs.galaxies) - 1, 0),
    }


def _lines(facts: dict[str, Any], sources: dict[str, str]) -> list[str]:
    lines = [f"{key:<16}{_shown(value)}" for key, value in facts.items() if value is not None]
    taken = [f"Took {key} from {source}." for key, source in sources.items()]
    return [*lines, "", *taken] if taken else lines


def _images(args: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """The keys of `[data]` that the flags give, for each image by its name."""
    from slit_hpc.workflows.starter.image_list import image_tables

    if args.invert_mask is not None and not args.mask:
        raise InputError("--invert-mask applies only with --mask")
    data = {key: getattr(args, key) for key in _ORDER if getattr(args, key) is not None}
    if not args.no_psf_error:
        data["psf_error"] = True
    if args.cutout:
        data["cutout"] = {"center": args.cutout[:2], "size": args.cutout[2]}
    if args.ra or args.dec or args.size:
        if args.cutout or not (args.ra and args.dec):
            raise InputError("a cut-out takes --ra and --dec, and perhaps --size; or else --cutout")
        place = {"ra": _degrees(args.ra), "dec": _degrees(args.dec)}
        data["cutout"] = place | ({"size": args.size} if args.size else {})
    flags = {key: value if isinstance(value, list) else [value] for key, value in data.items()}
    return image_tables([word for word in (args.image, args.psf) if word], args.band, flags)


def _degrees(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _redshifts(args: argparse.Namespace) -> dict[str, float] | None:
    if (args.z_lens is None) != (args.z_source is None):
        raise InputError("--z-lens and --z-source go together; give both, or neither")
    if args.z_lens and args.z_source <= args.z_lens:
        raise InputError(
            f"--z-source is {args.z_source:g}; it must be above --z-lens, {args.z_lens:g}"
        )
    return args.z_lens and {"lens": args.z_lens, "source": args.z_source}


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    run_command("init")
