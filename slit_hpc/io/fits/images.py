"""Two-dimensional images from FITS files, in whichever extension and encoding they come."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from slit_hpc.errors import InputError
from slit_hpc.io.words import match
from slit_hpc.model.arrays import Array
from slit_hpc.model.limits import check_image_size

Window = tuple[slice, slice]

# The extensions in which pipelines keep what each key of [data] asks for.
EXTENSIONS = {
    "image": ("SCI", "IMAGE", "DATA", "SCIENCE"),
    "sky_image": ("SCI", "IMAGE", "DATA", "SCIENCE"),
    "psf": ("PSF",),
    "noise_map": ("ERR", "NOISE", "RMS", "SIGMA", "ERROR"),
    "variance_map": ("VAR", "VARIANCE"),
    "weight_map": ("WHT", "WEIGHT", "IVAR", "IVM"),
    "exposure_time": ("EXP", "EXPTIME", "EXPOSURE"),
    "mask": ("MASK",),
    "correlation": ("CORRELATION",),
}
_NEVER_GUESSED = {"DQ", "CON", "CTX"}.union(*(v for k, v in EXTENSIONS.items() if "image" not in k))


@dataclass(frozen=True)
class FitsName:
    """A file, and perhaps one extension of it: `mosaic.fits`, `mosaic.fits[SCI,2]`, `m.fits[1]`."""

    path: Path
    extension: str = ""

    @classmethod
    def parse(cls, text: str, folder: Path) -> "FitsName":
        """Find the file, relative to `folder`."""
        found = re.fullmatch(r"(.+)\[([^\[\]/]+)\]", text.strip())
        if found and not os.path.exists(folder / text):
            return cls(find_file(found[1], folder), found[2])
        return cls(find_file(text, folder))

    def __str__(self) -> str:
        return f"{self.path}[{self.extension}]" if self.extension else str(self.path)


def find_file(text: str, folder: Path) -> Path:
    """The named file's absolute path, also if the name was typed on Windows."""
    if os.path.isfile(folder / text):
        return (folder / text).absolute()
    if "\0" in text:
        raise InputError("a file name cannot hold a null character")
    path = folder.absolute()
    for part in Path(os.path.expanduser(text.strip().replace("\\", "/"))).parts:
        if os.path.isdir(path) and not os.path.exists(path / part):
            alike = [name for name in os.listdir(path) if name.casefold() == part.casefold()]
            part = alike[0] if len(alike) == 1 else part
        path /= part
    if not os.path.isfile(path):
        raise InputError(f"{path} is a folder" if os.path.isdir(path) else f"no such file: {path}")
    return path


@dataclass(frozen=True)
class OpenImage:
    """An open image whose pixels are read on demand, so that a mosaic need not fit in memory."""

    shape: tuple[int, int]
    header: fits.Header
    pixels: Any  # an array or a FITS section, perhaps with further axes of length 1
    axes: tuple[int, ...]

    @classmethod
    def of(cls, pixels: Any, axes: tuple[int, ...], header: fits.Header) -> "OpenImage":
        """Check that the axes are those of one picture."""
        shape = axes if len(axes) == 2 else tuple(n for n in axes if n != 1)
        if len(axes) > 2 and not shape:
            shape = (1, 1)
        if len(shape) != 2 or 0 in shape:
            raise InputError(f"its shape is {axes}, but one two-dimensional image is needed")
        return cls((shape[0], shape[1]), header, pixels, axes)

    def read(self, window: Window | None = None) -> Array:
        """The pixels as native float64, with BSCALE applied and NaN where blank."""
        window = window or (slice(0, self.shape[0]), slice(0, self.shape[1]))
        shape = tuple(part.stop - part.start for part in window)
        check_image_size(shape)
        parts = iter(window)
        index = tuple(next(parts) if n > 1 or len(self.axes) == 2 else 0 for n in self.axes)
        with np.errstate(invalid="ignore"):  # signalling NaNs
            return np.array(self.pixels[index], np.float64, order="C").reshape(shape)


@contextmanager
def open_image(name: FitsName, key: str) -> Iterator[OpenImage]:
    """The extension that is named, or else the one that is meant for this key of [data]."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of non-standard cards, which real files are full of
        try:
            with name.path.open("rb") as file, fits.open(file, memmap=False) as hdus:
                hdu = _named(hdus, name.extension) if name.extension else _guessed(hdus, key)
                header = hdus[0].header.copy()
                header.extend(hdu.header, update=True)
                yield OpenImage.of(hdu.section, tuple(hdu.shape), header)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # astropy raises a dozen kinds for a damaged file
            reason = str(error).split(". ")[0].split(", this file")[0]
            raise InputError(f"not a FITS file, or a truncated one ({reason})") from None


def _images(hdus: fits.HDUList) -> list[Any]:
    return [hdu for hdu in hdus if hdu.is_image and hdu.shape]


def _listing(hdus: fits.HDUList) -> str:
    return ", ".join(f"[{hdus.index(h)}] {h.name}".strip() for h in _images(hdus)) or "none"


def _named(hdus: fits.HDUList, extension: str) -> Any:
    name, _, version = (part.strip() for part in extension.partition(","))
    for hdu in _images(hdus):
        is_named = match(name, [hdu.name]) and version in ("", str(hdu.ver))
        if is_named or extension.strip() == str(hdus.index(hdu)):
            return hdu
    raise InputError(f"no image in extension [{extension}]; the file's images: {_listing(hdus)}")


def _guessed(hdus: fits.HDUList, key: str) -> Any:
    images = _images(hdus)
    if not images:
        raise InputError("the file holds no image, only headers or tables")
    candidates = [hdu for hdu in images if hdu.name.upper() in EXTENSIONS[key]]
    if len(images) == 1:
        candidates = images
    if not candidates and key in ("image", "sky_image", "psf"):
        others = [hdu for hdu in images if hdu.name.upper() not in _NEVER_GUESSED]
        candidates = others[:1] if images[0] is hdus[0] else others
    if len(candidates) != 1:
        raise InputError(
            f"the file holds several images ({_listing(hdus)}); "
            f'choose one, as in "file.fits[{hdus.index(images[-1])}]"'
        )
    return candidates[0]
