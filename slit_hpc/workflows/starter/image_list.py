"""Decides which images a starter job has and what they are called, and gives each its keys."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

from slit_hpc.data.fits.extensions import NOISE_MAPS, USUAL_BAND
from slit_hpc.data.fits.images import FitsName, bands_of, in_any_band, open_image
from slit_hpc.data.inputs import Entries
from slit_hpc.data.spelling import spelt_option
from slit_hpc.data.words import match
from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.band_tables import check_names, is_name

BAND_FILES = ("image", "psf", "noise_map")  # what may follow a band's name, in this order
_ALL = "all"
_UNNAMED = "first"  # the name of a first image that has no better one


def image_tables(
    first: Sequence[Any],
    bands: Sequence[Sequence[Any]],
    shared: Mapping[str, list[Any]],
    band_keys: Sequence[Entries] = (),
) -> dict[str, Entries]:
    """Return the `[data]` table of each image by its name, which is empty if there is only one.

    Args:
        first: The image and the PSF that were given without a name, as files' names or arrays.
        bands: For each band its name, and then its image, PSF and noise map as far as they are
            given. A name alone picks bands from the file of `first`.
        shared: Keys of `[data]`, each with one value for all images, or with one for each.
        band_keys: For each of `bands`, keys of its own, which overrule those of `shared`.
    """
    if not first and all(len(band) == 1 for band in bands):
        several = "--band NAME IMAGE PSF" if _is_command_line() else "an entry of bands"
        raise InputError(f"give an image, or {several} for each of several")
    if first and not bands and _needs_a_band(first[0]):
        bands = [[_ALL]]
    images = [
        (name, table, keys or {})
        for band, keys in zip_longest(bands, band_keys)
        for name, table in _of_band(first, band)
    ]
    if first_leads := bool(first) and all(len(band) > 1 for band in bands):
        images.insert(0, ("", dict(zip(BAND_FILES, first, strict=False)), {}))
    names = [name for name, _, _ in images] if images[1:] else [""]
    if images[1:]:
        names[0] = names[0] or _name_of(first[0] if first else None, names)
        check_names(names)
    tables = {name: table for name, (_, table, _) in zip(names, images, strict=True)}
    for key, values in shared.items():
        _share(tables, key, values, first_leads)
    return {name: table | keys for name, (_, table, keys) in zip(names, images, strict=True)}


def _is_command_line() -> bool:
    return spelt_option("band") != "band"


def _share(tables: Mapping[str, Entries], key: str, values: list[Any], first_leads: bool) -> None:
    """Enter a key in the images' tables. Images cannot share a noise map: one is the first's."""
    is_lone_map = key in NOISE_MAPS and len(values) == 1 and len(tables) > 1
    if len(values) not in (1, len(tables)) or (is_lone_map and not first_leads):
        allowed = "one" if key in NOISE_MAPS else "one value, or one"
        raise InputError(
            f"{spelt_option(key)} has {len(values)} value(s); allowed: {allowed} for each of the "
            f"{len(tables)} image(s)"
        )
    values = values if is_lone_map or values[1:] else values * len(tables)
    for (name, table), value in zip(tables.items(), values, strict=False):
        stated = table.setdefault(key, value)
        is_same_file = isinstance(stated, str) and isinstance(value, str) and stated == value
        if stated is not value and not is_same_file:
            given = spelt_option(key) + (f" {value}" if isinstance(value, str) else "")
            raise InputError(f"{given}: the image {name} has a noise map already")


def _of_band(first: Sequence[Any], band: Sequence[Any]) -> list[tuple[str, Entries]]:
    """Return the name and the table of each image that one band stands for, such as "all"."""
    name, *files = band
    option = f"{spelt_option('band')} {name}"
    table = dict(zip(BAND_FILES, files or first, strict=False))
    if not table:
        example = f"{option} IMAGE PSF" if _is_command_line() else f"{name!r}: (image, psf)"
        raise InputError(f"{option}: give its image too, as in {example}")
    if not isinstance(table["image"], str):
        if not files:
            raise InputError(f"{option} picks from a file with several, but the image is an array")
        return [(name, _with_bands_psf(table, name))]
    image = FitsName.parse(table["image"], Path.cwd())
    if image.extension and not files:
        raise InputError(f"{option}: {table['image']} names an extension already")
    held = [] if image.extension else bands_of(image.path)
    if files and not held[1:] and not match(name, [_ALL]):
        return [(name, _with_bands_psf(table, name))]
    wanted = [part.strip() for part in name.split(",")]
    if match(name, [_ALL]) and held:
        wanted = sorted(held, key=lambda band: band != USUAL_BAND)
    return [(band, {**table, "image": f"{table['image']}[{band}]"}) for band in wanted]


def _needs_a_band(image: Any) -> bool:
    """Tell whether the image is a file with several bands, none of which is the usual choice."""
    if isinstance(image, str):
        with suppress(InputError):  # a missing file is reported when it is read
            name = FitsName.parse(image, Path.cwd())
            return in_any_band(name) != name
    return False


def _with_bands_psf(table: Entries, band: str) -> Entries:
    """Return the table with that band's PSF, if the PSF's file holds one for each of several."""
    if isinstance(table.get("psf"), str):
        with suppress(InputError):
            name = FitsName.parse(table["psf"], Path.cwd())
            held = [] if name.extension else bands_of(name.path, "psf")
            if held[1:] and match(band, held):
                return {**table, "psf": f"{table['psf']}[{band}]"}
    return table


def _name_of(image: Any, taken: Sequence[str]) -> str:
    """Name an image after the band that its header states, or else after its file."""
    if not isinstance(image, str):
        return _UNNAMED
    file = FitsName.parse(image, Path.cwd())
    try:
        with open_image(file, "image") as opened:
            stated = opened.band
    except InputError as error:
        raise InputError(f"{image}: {error}") from None
    names = stated, file.extension, file.path.name.partition(".")[0]
    return next((name for name in names if is_name(name) and not match(name, taken)), _UNNAMED)
