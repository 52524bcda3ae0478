"""The flags that describe a lens to `init`, which are also the columns of a survey's catalogue."""

import argparse
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slit_hpc.commands.arguments import each, number, whole_number
from slit_hpc.errors import InputError

if TYPE_CHECKING:
    from slit_hpc.workflows.starter.files import Starter, StarterFiles

# Keys of [data]. The flags of the first two kinds may have a value for each image.
NUMBERS = (
    "pixel_scale",
    "psf_supersampling",
    "background_rms",
    "exposure_time",
    "gain",
    "zero_point",
)
FILES = ("noise_map", "variance_map", "weight_map", "mask")
_ORDER = (*NUMBERS[:2], "axes", "psf_effective", *FILES[:3], *NUMBERS[2:], "mask", "invert_mask")


def add_flags(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """All but the image, its PSF and its band."""
    positive, any_number = number(0, exclusive=True), number(-1e9)
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # as in --dec -02:12:00
    added: list[argparse.Action] = []

    def add(flag: str, **options: Any) -> None:
        added.append(parser.add_argument(flag, **options))

    add("--quasar", action="store_true", help="find a quasar's images, and fit a power law")
    add(
        "--pixel-scale", type=each(positive), metavar="ARCSEC", help="default: from the image's WCS"
    )
    add(
        "--axes",
        choices=("wcs", "pixels"),
        help="with --pixel-scale, pixels overrules a wrong WCS: x then runs along columns",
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
    return added


def start(
    args: argparse.Namespace,
    images: Mapping[str, dict[str, Any]],
    files: "StarterFiles",
    r_pix: Sequence[float] = (),
) -> "Starter":
    """Search for the lens in those images, and write its job."""
    from threadpoolctl import threadpool_limits

    from slit_hpc.search.first_look import Hints
    from slit_hpc.workflows.starter.files import write_starter
    from slit_hpc.workflows.starter.first_job import Wishes

    hints = Hints(args.center and tuple(args.center), args.theta_e, args.lens_light)
    free_slope, multipoles = args.free_slope or args.quasar, not args.no_multipoles
    wishes = Wishes(free_slope, _redshifts(args), multipoles, args.quasar, r_pix)
    with threadpool_limits(1):  # the matrices are small, and the result must not depend on threads
        return write_starter(files, images, hints, wishes)


def start_from_rows(
    rows: Sequence[Mapping[str, Any]], path: Path, r_pix: Sequence[float] = ()
) -> None:
    """The same from the flags of each image, with no preview. The first row has the lens's own."""
    from slit_hpc.io.jobfile.band_tables import check_names
    from slit_hpc.workflows.starter.files import StarterFiles

    pairs = []
    for row in rows:
        own = images_of(_as_typed(row))
        pairs += [(name or row["band"], table) for name, table in own.items()]
    images = dict(pairs) if pairs[1:] else {"": pairs[0][1]}
    if pairs[1:]:
        check_names(name for name, _ in pairs)
    files = StarterFiles.beside(path, list(images))._replace(preview=None)
    start(argparse.Namespace(**rows[0]), images, files, r_pix)


def _as_typed(row: Mapping[str, Any]) -> argparse.Namespace:
    """RA and Dec cut nothing from an image that has no WCS. They then only label the row."""
    from slit_hpc.data.fits.images import FitsName, in_any_band, open_image
    from slit_hpc.data.fits.wcs import sky_wcs

    args = argparse.Namespace(**{**row, "band": []})
    if row["band"]:
        args.band = [[row["band"], *filter(None, (args.image, args.psf))]]
        args.image = args.psf = None
    if args.ra and args.dec and not args.size:
        name = in_any_band(FitsName.parse(row["image"], Path.cwd()))
        with open_image(name, "image") as opened:
            if args.cutout or sky_wcs(opened.header) is None:
                args.ra = args.dec = None
    return args


def images_of(args: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """The keys of `[data]` that the flags give, for each image by its name."""
    from slit_hpc.workflows.starter.image_list import image_tables

    if args.invert_mask is not None and not args.mask:
        raise InputError("--invert-mask applies only with --mask")
    data = {key: getattr(args, key) for key in _ORDER if getattr(args, key) is not None}
    data["psf_error"] = not args.no_psf_error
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
