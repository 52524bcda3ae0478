"""Which extension of a file holds what, by the names that the pipelines give them."""

from typing import Any

from astropy.io import fits

from slit_hpc.errors import InputError
from slit_hpc.io.words import match

_IMAGE = ("SCI", "IMAGE", "DATA", "SCIENCE", "FLUX", "BGSUB", "IMAGE_DATA")
# By key of [data]. Euclid puts the band in front, as in VIS_RMS.
EXTENSIONS = {
    "image": _IMAGE,
    "sky_image": _IMAGE,
    "psf": ("PSF", "KERNEL_POINT_SOURCE"),
    "psf_stars": ("PSF_STARS",),
    "psf_variance": ("PSF_VARIANCE_MAP", "PSF_ERROR_MAP"),
    "noise_map": ("ERR", "NOISE", "RMS", "SIGMA", "ERROR", "NOISE_MAP"),
    "variance_map": ("VAR", "VARIANCE"),
    "weight_map": ("WHT", "WEIGHT", "IVAR", "IVM", "INVVAR"),
    "background_rms": ("BACKGROUND_RMS",),
    "exposure_time": ("EXP", "EXPTIME", "EXPOSURE", "EXPOSURE_TIME"),
    "mask": ("MASK", "DQ"),
    "correlation": ("CORRELATION",),
}
NOISE_MAPS = ("noise_map", "variance_map", "weight_map")
_KEYS = {name: key for key, names in reversed(EXTENSIONS.items()) for name in names}
_CONTEXT = ("CON", "CTX")
_USUAL_BAND = "VIS"


def name_of(hdu: Any) -> str:
    """Its EXTNAME, or the EXTTYPE that older files of the LSST pipelines have in its place."""
    return str(hdu.header.get("EXTNAME") or hdu.header.get("EXTTYPE") or hdu.name).strip().upper()


def role_of(hdu: Any) -> tuple[str, str | None]:
    """The band that its name begins with, if any, and the key of `[data]` that it is meant for."""
    name = name_of(hdu)
    band, _, ending = name.rpartition("_")
    return ("", _KEYS[name]) if name in _KEYS else (band, _KEYS.get(ending))


def address(hdus: fits.HDUList, hdu: Any) -> str:
    """The plainest text in square brackets that names it."""
    name = name_of(hdu)
    is_unique = name and [name_of(other) for other in hdus].count(name) == 1
    return name if is_unique and not set(name) & set("[]/,") else str(hdus.index(hdu))


def companions(hdus: fits.HDUList, image: Any) -> dict[str, Any]:
    """By key, the extensions that go with an image: those of its band, and of its chip."""
    band, key = role_of(image)
    band, found = band if key else "", {}
    for hdu in reversed(_images(hdus)):
        own_band, key = role_of(hdu)
        if key and key != "image" and hdu is not image and (own_band, hdu.ver) == (band, image.ver):
            found[key] = hdu
    return found


def chosen(hdus: fits.HDUList, extension: str, key: str, preferred: tuple[str, ...] = ()) -> Any:
    """The extension or the band that is named, or else the one that is meant for `key`."""
    images = _images(hdus)
    if not images:
        raise InputError("the file holds no image, only headers or tables")
    if extension:
        return _named(hdus, extension, key)
    for name in preferred:
        if found := [hdu for hdu in images if name_of(hdu) == name]:
            return found[0]
    return images[0] if len(images) == 1 else _guessed(hdus, key)


def _images(hdus: fits.HDUList) -> list[Any]:
    return [hdu for hdu in hdus if hdu.is_image and hdu.shape]


def _listing(hdus: fits.HDUList) -> str:
    return ", ".join(f"[{hdus.index(h)}] {name_of(h)}".strip() for h in _images(hdus))


def _meant_for(hdus: fits.HDUList, key: str) -> list[Any]:
    return [hdu for hdu in _images(hdus) if role_of(hdu)[1] == key.removeprefix("sky_")]


def _named(hdus: fits.HDUList, extension: str, key: str) -> Any:
    name, _, version = (part.strip() for part in extension.partition(","))
    for hdu in _images(hdus):
        is_named = match(name, [name_of(hdu)]) and version in ("", str(hdu.ver))
        if is_named or extension.strip() == str(hdus.index(hdu)):
            return hdu
    for spelling in (lambda band: band), (lambda band: band.rpartition("_")[2]):  # NIR_Y, or Y
        found = [h for h in _meant_for(hdus, key) if match(name, [spelling(role_of(h)[0])])]
        if name and len(found) == 1:
            return found[0]
    raise InputError(f"no image in extension [{extension}]; the file's images: {_listing(hdus)}")


def _guessed(hdus: fits.HDUList, key: str) -> Any:
    images, candidates = _images(hdus), _meant_for(hdus, key)
    for band in ("", _USUAL_BAND):
        candidates = [hdu for hdu in candidates if role_of(hdu)[0] == band] or candidates
    if not candidates and key in ("image", "sky_image", "psf"):
        others = [h for h in images if not role_of(h)[1] and name_of(h) not in _CONTEXT]
        candidates = others[:1] if images[0] is hdus[0] else others
    if not candidates and key in NOISE_MAPS:
        for other in NOISE_MAPS:
            if found := _meant_for(hdus, other):
                raise InputError(misnamed(name_of(found[0]), other))
    if len(candidates) != 1:
        example = address(hdus, (candidates or images)[-1])
        raise InputError(
            f"the file holds several images ({_listing(hdus)}); "
            f'choose one, as in "file.fits[{example}]"'
        )
    return candidates[0]


def misnamed(extension: str, key: str) -> str:
    """The complaint about one form of noise that is given as another."""
    return f"its extension {extension} is a {key.replace('_', ' ')}; give it as data.{key}"
