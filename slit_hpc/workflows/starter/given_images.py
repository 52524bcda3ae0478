"""From the arguments of `find_lens` to a `[data]` table for each image."""

from collections.abc import Mapping, Sequence
from typing import Any

from slit_hpc.data.in_memory import data_entries
from slit_hpc.data.inputs import Entries
from slit_hpc.data.lens_option_values import checked_options, checked_pixels, refuse
from slit_hpc.data.lens_options import IMAGE_OPTIONS, BandOptions, Pixels
from slit_hpc.data.spelling import spelt_option
from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.band_tables import naming
from slit_hpc.workflows.starter.image_list import BAND_FILES, image_tables

GivenBand = Pixels | tuple[Pixels | None, ...] | BandOptions
Bands = Mapping[str, GivenBand] | Sequence[tuple[str, GivenBand]]

# The options that are keys of `[data]` too, in the order in which a job lists them.
_DATA_KEYS = (
    *("pixel_scale", "psf_supersampling", "axes", "psf_effective"),
    *("noise_map", "variance_map", "weight_map", "background_rms", "exposure_time", "gain"),
    *("zero_point", "mask", "invert_mask"),
)


def tables_of_images(
    image: Pixels | None,
    psf: Pixels | None,
    band: str | None,
    bands: Bands | None,
    options: Mapping[str, Any],
) -> dict[str, Entries]:
    """Return the `[data]` table of each image by its name, which is empty if there is only one.

    The arguments are those of `find_lens`, and `options` have been through `checked_options`.
    """
    if image is None and psf is not None:
        raise InputError("psf goes with image; in bands, give each image its PSF beside it")
    given = {"image": image, "psf": psf}
    first = [checked_pixels(key, value) for key, value in given.items() if value is not None]
    if not isinstance(band, str | None):
        refuse("band", band, 'a text such as "NIR_H", "VIS,NIR_H" or "all"')
    pairs = [(band, ())] if band else []
    further = [_band(name, entry) for name, entry in (*pairs, *_pairs(bands))]
    shared = _data_keys({"no_psf_error": False, **options})
    lists = {key: value if isinstance(value, list) else [value] for key, value in shared.items()}
    tables = image_tables(first, [pair[0] for pair in further], lists, [p[1] for p in further])
    stated = {key for table in tables.values() for key in table}
    if "invert_mask" in stated and "mask" not in stated:
        raise InputError(f"{spelt_option('invert_mask')} applies only with {spelt_option('mask')}")
    return {name: _with_what_arrays_carry(name, table) for name, table in tables.items()}


def _pairs(bands: Any) -> list[tuple[str, Any]]:
    pairs = list(bands.items()) if isinstance(bands, Mapping) else [] if bands is None else bands
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], str) for pair in pairs
    ):
        refuse("bands", bands, 'a dictionary such as {"g": (image, psf), "r": (image, psf)}')
    return list(pairs)


def _band(name: str, entry: Any) -> tuple[list[Any], Entries]:
    """Return a band's name, image and PSF as a list, and the keys of `[data]` that are its own.

    A band with no image is one to pick from the file of the first image.
    """
    with naming(name):
        if isinstance(entry, Mapping):
            stated = dict(entry)
            files = [stated.pop("image", None), stated.pop("psf", None)]
        else:
            stated, files = {}, list(entry) if isinstance(entry, tuple | list) else [entry]
        if len(files) > len(BAND_FILES):
            raise InputError(
                f"{len(files)} files or arrays are given; allowed: an image, its PSF and its noise"
            )
        options = checked_options(stated, ["image", "psf", *IMAGE_OPTIONS])
        for key in _DATA_KEYS:
            if isinstance(options.get(key), list):
                refuse(key, stated[key], "one value")
        given = zip(BAND_FILES, files, strict=False)
        pixels = {key: checked_pixels(key, value) for key, value in given if value is not None}
        keys = _data_keys(options)
    leading = []
    for key in BAND_FILES:
        if key not in pixels:
            break
        leading.append(pixels.pop(key))
    return [name, *leading], pixels | keys


def _data_keys(options: Mapping[str, Any]) -> Entries:
    """Return the keys of `[data]` that the options of an image stand for."""
    keys = {key: options[key] for key in _DATA_KEYS if key in options}
    if "no_psf_error" in options:
        keys["psf_error"] = not options["no_psf_error"]
    cutout, ra, dec, size = (options.get(key) for key in ("cutout", "ra", "dec", "size"))
    if cutout:
        keys["cutout"] = {"center": cutout[:2], "size": cutout[2]}
    if ra or dec or size:
        if cutout or not (ra and dec):
            names = map(spelt_option, ("ra", "dec", "size", "cutout"))
            raise InputError("a cut-out takes {} and {}, and perhaps {}; or else {}".format(*names))
        keys["cutout"] = {"ra": _degrees(ra), "dec": _degrees(dec)}
        keys["cutout"] |= {"size": size} if size else {}
    return keys


def _degrees(text: str) -> float | str:
    """Return decimal degrees as a number, and leave a sexagesimal angle as text."""
    try:
        return float(text)
    except ValueError:
        return text


def _with_what_arrays_carry(name: str, table: Entries) -> Entries:
    """Add the uncertainty and the PSF of a `CCDData`, and convert the sky's noise to its unit."""
    with naming(name):
        return {key: value for key, value in data_entries(table).items() if value is not None}
