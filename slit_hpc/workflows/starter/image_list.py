"""From the words that `init` is given to a table of keys for each image."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from slit_hpc.data.fits.extensions import USUAL_BAND
from slit_hpc.data.fits.images import FitsName, bands_of, in_any_band, open_image
from slit_hpc.data.inputs import Entries
from slit_hpc.data.words import match
from slit_hpc.errors import InputError
from slit_hpc.io.jobfile.band_tables import check_names, is_name

_FILES = ("image", "psf", "noise_map")
_NOISE_FILES = ("noise_map", "variance_map", "weight_map")
_ALL = "all"


def image_tables(
    first: Sequence[str], bands: Sequence[Sequence[str]], flags: Mapping[str, list[Any]]
) -> dict[str, Entries]:
    """By name, which is empty if there is only one.

    `first` is the image and the PSF that stand alone, and `bands` the words after each --band.
    Each of `flags` is a key of `[data]`, with one value or with one for each image.
    """
    if not first and all(len(words) == 1 for words in bands):
        raise InputError("give an image, or --band NAME IMAGE PSF for each of several")
    if first and not bands and _needs_a_band(first[0]):
        bands = [[_ALL]]
    images = [pair for words in bands for pair in _of_band(first, words)]
    if leads := bool(first) and all(len(words) > 1 for words in bands):
        images.insert(0, ("", dict(zip(_FILES, first, strict=False))))
    names = [name for name, _ in images] if images[1:] else [""]
    if images[1:]:
        names[0] = names[0] or _name_of(first[0], names)
        check_names(names)
    tables = [table for _, table in images]
    for key, values in flags.items():
        flag = "--" + key.replace("_", "-")
        is_lone_file = key in _NOISE_FILES and len(values) == 1 and len(tables) > 1
        if len(values) not in (1, len(tables)) or (is_lone_file and not leads):
            allowed = "one" if key in _NOISE_FILES else "one value, or one"
            raise InputError(
                f"{flag} has {len(values)} value(s); allowed: {allowed} for each of the "
                f"{len(tables)} image(s)"
            )
        own = values if is_lone_file or values[1:] else values * len(tables)
        for name, table, value in zip(names, tables, own, strict=False):
            if table.setdefault(key, value) != value:
                raise InputError(f"{flag} {value}: the image {name} has a noise map already")
    return dict(zip(names, tables, strict=True))


def _of_band(first: Sequence[str], words: Sequence[str]) -> list[tuple[str, Entries]]:
    name, *files = words
    if len(files) > len(_FILES):
        raise InputError(f"--band {' '.join(words)}: allowed: NAME, or NAME IMAGE [PSF [NOISE]]")
    table = dict(zip(_FILES, files or first, strict=False))
    if not table:
        raise InputError(f"--band {name}: give its image too, as in --band {name} IMAGE PSF")
    image = FitsName.parse(table["image"], Path.cwd())
    if image.extension and not files:
        raise InputError(f"--band {name}: {table['image']} names an extension already")
    held = [] if image.extension else bands_of(image.path)
    if files and not held[1:] and not match(name, [_ALL]):
        return [(name, _with_own_psf(table, name))]
    wanted = [part.strip() for part in name.split(",")]
    if match(name, [_ALL]) and held:
        wanted = sorted(held, key=lambda band: band != USUAL_BAND)
    return [(band, {**table, "image": f"{table['image']}[{band}]"}) for band in wanted]


def _needs_a_band(image: str) -> bool:
    """Whether a file holds several bands, none of which is the usual choice."""
    with suppress(InputError):  # reading a file that is missing says so
        name = FitsName.parse(image, Path.cwd())
        return in_any_band(name) != name
    return False


def _with_own_psf(table: Entries, band: str) -> Entries:
    """The table, with that band's PSF if its file holds one for each of several."""
    with suppress(InputError, KeyError):
        name = FitsName.parse(table["psf"], Path.cwd())
        held = [] if name.extension else bands_of(name.path, "psf")
        if held[1:] and match(band, held):
            return {**table, "psf": f"{table['psf']}[{band}]"}
    return table


def _name_of(image: str, taken: Sequence[str]) -> str:
    """The band that its header states, or else its file's name."""
    name = FitsName.parse(image, Path.cwd())
    try:
        with open_image(name, "image") as opened:
            stated = opened.band
    except InputError as error:
        raise InputError(f"{image}: {error}") from None
    names = stated, name.extension, name.path.name.partition(".")[0]
    return next((own for own in names if is_name(own) and not match(own, taken)), "first")
