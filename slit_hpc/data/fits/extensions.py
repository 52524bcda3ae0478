"""Which plane of a file holds what, by the names and cards that the pipelines give them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from astropy.io import fits

from slit_hpc.data.spelling import spelt
from slit_hpc.data.words import match
from slit_hpc.errors import InputError

_IMAGE = ("SCI", "IMAGE", "DATA", "SCIENCE", "FLUX", "BGSUB", "IMAGE_DATA")
# The usual names of the extension for each key of [data]. Euclid puts the band in front of them,
# as in VIS_RMS.
EXTENSIONS = {
    "image": _IMAGE,
    "sky_image": _IMAGE,
    "psf": ("PSF", "KERNEL_POINT_SOURCE", "PSFIMAGE"),
    "psf_stars": ("PSF_STARS",),
    "psf_variance": ("PSF_VARIANCE_MAP", "PSF_ERROR_MAP"),
    "noise_map": ("ERR", "NOISE", "RMS", "SIGMA", "ERROR", "NOISE_MAP", "UNCERT"),
    "variance_map": ("VAR", "VARIANCE"),
    "weight_map": ("WHT", "WGT", "WEIGHT", "IVAR", "IVM", "INVVAR"),
    "background_rms": ("BACKGROUND_RMS",),
    "exposure_time": ("EXP", "EXPTIME", "EXPOSURE", "EXPOSURE_TIME"),
    "mask": ("MASK", "DQ"),
    "correlation": ("CORRELATION",),
}
NOISE_MAPS = ("noise_map", "variance_map", "weight_map")
USUAL_BAND = "VIS"
_KEYS = {name: key for key, names in reversed(EXTENSIONS.items()) for name in names}
# The values of the card UTYPE, with which astropy's CCDData says what its UNCERT holds.
_UNCERTAINTIES = {"VarianceUncertainty": "variance_map", "InverseVariance": "weight_map"}
_IMAGE_TYPES = ("IMAGE", "INVVAR", "MASKBITS")  # the Legacy Surveys' names, in the card IMAGETYP
_CONTEXT = ("CON", "CTX", "MASKBITS")
_BAND_CARDS = ("BAND", "FILTER")


@dataclass(frozen=True, eq=False)
class Plane:
    """An extension that holds pixels, or one band of an extension that holds a cube of bands."""

    hdu: Any
    number: int  # of the extension, where the primary HDU is 0
    name: str
    key: str | None  # the key of [data] that its name suggests
    prefix: str  # the band that its name begins with, if any
    band: str  # the prefix, or else the band that its cards state
    layer: int | None = None  # its index in a cube of bands


def planes_of(hdus: fits.HDUList) -> list[Plane]:
    """Every plane of a file, in the file's order."""
    return [plane for number in range(len(hdus)) for plane in _planes(hdus, number)]


def _planes(hdus: fits.HDUList, number: int) -> Iterator[Plane]:
    hdu = hdus[number]
    if not (hdu.is_image and hdu.shape):
        return
    for card in hdu.header.cards:  # one that cannot be parsed becomes a text
        card.verify("silentfix+ignore")
    name = _name(hdu)
    prefix, _, ending = ("", "", name) if name in _KEYS else name.rpartition("_")
    key = _UNCERTAINTIES.get(hdu.header.get("UTYPE"), _KEYS.get(ending))
    prefix = prefix if key else ""
    layers = _cube_bands(hdu.header, hdu.shape) or _cube_bands(hdus[0].header, hdu.shape)
    if layers and key != "psf_stars":
        yield from (Plane(hdu, number, name, key, prefix, band, i) for i, band in enumerate(layers))
    else:
        yield Plane(hdu, number, name, key, prefix, prefix or stated_band(hdu.header))


def _name(hdu: Any) -> str:
    """Return an extension's name in capitals. Older LSST files have EXTTYPE in place of EXTNAME."""
    kind = match(str(hdu.header.get("IMAGETYP", "")), _IMAGE_TYPES)
    name = hdu.header.get("EXTNAME") or hdu.header.get("EXTTYPE") or kind or hdu.name
    return str(name).strip().upper()


def _cube_bands(header: fits.Header, shape: tuple[int, ...]) -> list[str]:
    """The names in the cards BAND0, BAND1 and so on, if there is one for each layer."""
    if len(shape) != 3 or f"BAND{shape[0]}" in header:
        return []
    names = [str(header.get(f"BAND{i}", "")).strip() for i in range(shape[0])]
    return names if all(names) else []


def stated_band(header: fits.Header) -> str:
    """The band that a header names for a single picture, or an empty text."""
    cards = _BAND_CARDS if "BAND1" in header else (*_BAND_CARDS, "BAND0")
    return next((text for card in cards if (text := str(header.get(card) or "").strip())), "")


def bands_among(planes: Sequence[Plane]) -> list[str]:
    """The bands that those planes state, each once."""
    return list(dict.fromkeys(plane.band for plane in planes if plane.band))


def address(planes: Sequence[Plane], plane: Plane) -> str:
    """The plainest text in square brackets that names one of a file's planes."""
    name, band = plane.name, plane.band
    is_plain = not any(sign in name + band for sign in "[]/,")
    namesakes = [other for other in planes if other.name == name]
    if name and not set(name) & set("[]/,") and namesakes == [plane]:
        return name
    if name and is_plain and band and _in_band(namesakes, band) == [plane]:
        return f"{name},{band}"
    return str(plane.number) if plane.layer is None else f"{plane.number},{band}"


def companions(planes: Sequence[Plane], image: Plane) -> dict[str, Plane]:
    """Return the planes of an image's band and chip, by the key of `[data]` that each suits.

    Where a file holds several such sets, each image is followed by its own.
    """
    index, by_key = planes.index(image), dict[str, Plane]()
    is_alone = all(plane is image for plane in planes if plane.key == "image")
    is_one_band = len(bands_among(meant_for(planes, "image"))) < 2
    for plane in *planes[index + 1 :], *planes[:index]:
        same_band = plane.prefix == image.prefix and (
            (is_one_band and image.layer is None) or not plane.band or plane.band == image.band
        )
        same_chip = plane.hdu.ver == image.hdu.ver or (
            is_alone and "EXTVER" not in plane.hdu.header
        )
        if plane.key and plane.key != "image" and same_band and same_chip:
            by_key.setdefault(plane.key, plane)
    return by_key


def chosen(
    planes: Sequence[Plane], extension: str, key: str, preferred: Sequence[str] = (), band: str = ""
) -> Plane:
    """The plane that is named, or else the one that is meant for `key` and for that band."""
    if not planes:
        raise InputError("the file holds no image, only headers or tables")
    if extension:
        return _of_band(_named(planes, extension, key), band)[0]
    for name in preferred:
        if matches := [plane for plane in planes if plane.name == name]:
            return _of_band(matches, band)[0]
    candidates = _of_band(meant_for(planes, key), band)
    if not candidates and key in NOISE_MAPS:
        for plane in planes:
            if plane.key in NOISE_MAPS:
                raise InputError(misnamed(plane.name, plane.key))
    if len(candidates) != 1:
        example = address(planes, (candidates or planes)[-1])
        raise InputError(
            f"the file holds several images ({_listing(planes)}); "
            f'choose one, as in "file.fits[{example}]"'
        )
    return candidates[0]


def meant_for(planes: Sequence[Plane], key: str) -> list[Plane]:
    """The planes whose names suit a key of `[data]`, or else those that have no telling name."""
    if len({plane.number for plane in planes}) == 1:
        return list(planes)
    if named := [plane for plane in planes if plane.key == key.removeprefix("sky_")]:
        return named
    others = [plane for plane in planes if not plane.key and plane.name not in _CONTEXT]
    if len(bands_among(others)) > 1 and (len(others) == len(planes) or key.endswith("image")):
        return others
    if key not in ("image", "sky_image", "psf"):
        return []
    return others[:1] if planes[0].number == 0 else others


def _of_band(candidates: list[Plane], band: str) -> list[Plane]:
    """Return the candidates of one band, or all of them if they are not of several bands."""
    if any(plane.prefix for plane in candidates):
        candidates = [plane for plane in candidates if not plane.prefix] or candidates
    if len(held := bands_among(candidates)) < 2:
        return candidates
    if matches := _in_band(candidates, band or USUAL_BAND):
        return matches
    lack = f", but not the image's, {band}" if band else ""
    raise InputError(
        f"the file holds the bands {', '.join(held)}{lack}; "
        f'choose one, as in "file.fits[{held[0]}]"'
    )


def _in_band(planes: Sequence[Plane], band: str) -> list[Plane]:
    """Return the planes of a band such as NIR_Y, which may be called Y if no other band is."""
    for spelling in (lambda name: name), (lambda name: name.rpartition("_")[2]):
        matches = [plane for plane in planes if plane.band and match(band, [spelling(plane.band)])]
        if len(bands_among(matches)) == 1:
            return matches
    return []


def _named(planes: Sequence[Plane], extension: str, key: str) -> list[Plane]:
    """Return the planes that a text names, as in SCI, 1, SCI,2, INVVAR,z or the band z."""
    name, _, which = (part.strip() for part in extension.partition(","))
    matches = [plane for plane in planes if match(name, [plane.name]) or name == str(plane.number)]
    if which:
        matches = _in_band(matches, which) or [
            plane for plane in matches if which == str(plane.hdu.ver)
        ]
    elif not matches and len(of_band := _in_band(meant_for(planes, key), name)) == 1:
        matches = of_band
    if not matches:
        raise InputError(
            f"no image in extension [{extension}]; the file's images: {_listing(planes)}"
        )
    return matches


def _listing(planes: Sequence[Plane]) -> str:
    several = len(bands_among(planes)) > 1
    words = ((f"[{p.number}]", p.name, p.band if several and not p.prefix else "") for p in planes)
    return ", ".join(" ".join(filter(None, parts)) for parts in words)


def misnamed(extension: str, key: str) -> str:
    """The complaint about one form of noise that is given as another."""
    return f"its extension {extension} is a {key.replace('_', ' ')}; give it as {spelt(key)}"
