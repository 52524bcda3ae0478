"""Two-dimensional images from FITS files, in whichever extension and encoding they come."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from slit_hpc.errors import InputError
from slit_hpc.io.fits.dolphin import as_extensions, is_hdf5
from slit_hpc.io.fits.extensions import address, chosen, companions, role_of
from slit_hpc.model.arrays import Array
from slit_hpc.model.limits import check_image_size

Window = tuple[slice, slice]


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
    extension: str = ""  # its name or number, in a file of several
    role: str | None = None  # the key of [data] that its name suggests
    companions: Mapping[str, str] = field(default_factory=dict)  # an image's other planes, by key
    planes: int = 1  # of a cube

    @classmethod
    def of(cls, pixels: Any, axes: tuple[int, ...], header: fits.Header) -> "OpenImage":
        """Check that the axes are those of one picture."""
        shape = axes if len(axes) == 2 else tuple(n for n in axes if n != 1)
        if len(axes) > 2 and not shape:
            shape = (1, 1)
        if len(shape) != 2 or 0 in shape:
            raise InputError(f"its shape is {axes}, but one two-dimensional image is needed")
        return cls((shape[0], shape[1]), header, pixels, axes)

    @classmethod
    def for_key(
        cls, key: str, pixels: Any, axes: tuple[int, ...], header: fits.Header
    ) -> "OpenImage":
        """The key that takes a cube gets its planes one below the other."""
        if key != "psf_stars" or len(axes) != 3 or 0 in axes:
            return cls.of(pixels, axes, header)
        tall = axes[0] * axes[1], axes[2]
        check_image_size(tall, "Give fewer stars, or smaller stamps")
        return replace(cls.of(np.reshape(pixels[:], tall), tall, header), planes=axes[0])

    def read(self, window: Window | None = None, advice: str = "Cut it down") -> Array:
        """The pixels as native float64, with BSCALE applied and NaN where blank.

        `advice` is for when they are too many.
        """
        window = window or (slice(0, self.shape[0]), slice(0, self.shape[1]))
        shape = tuple(part.stop - part.start for part in window)
        check_image_size(shape, advice)
        parts = iter(window)
        index = tuple(next(parts) if n > 1 or len(self.axes) == 2 else 0 for n in self.axes)
        with np.errstate(invalid="ignore"):  # signalling NaNs
            return np.array(self.pixels[index], np.float64, order="C").reshape(shape)


@contextmanager
def open_image(name: FitsName, key: str, preferred: tuple[str, ...] = ()) -> Iterator[OpenImage]:
    """The extension that is named, or else the one that is meant for this key of [data]."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of non-standard cards, which real files are full of
        try:
            with name.path.open("rb") as file, _extensions(name.path, file) as hdus:
                hdu = chosen(hdus, name.extension, key, preferred)
                header = hdus[0].header.copy()
                header.extend(hdu.header, update=True)
                pixels = hdu.section if hdu.fileinfo() else hdu.data
                others = companions(hdus, hdu) if key in ("image", "psf") else {}
                yield replace(
                    OpenImage.for_key(key, pixels, tuple(hdu.shape), header),
                    extension=address(hdus, hdu) if len(hdus) > 1 else "",
                    role=role_of(hdu)[1],
                    companions={k: address(hdus, other) for k, other in others.items()},
                )
        except (InputError, MemoryError):
            raise
        except Exception as error:  # astropy raises a dozen kinds for a damaged file
            reason = str(error).split(". ")[0].split(", this file")[0]
            raise InputError(f"not a FITS file, or a truncated one ({reason})") from None


def bands_of(path: Path) -> list[str]:
    """Those of a file that holds several, such as VIS and NIR_Y. Reading names any damage."""
    quietly = warnings.catch_warnings(action="ignore")
    with quietly, suppress(Exception), path.open("rb") as file, _extensions(path, file) as hdus:
        roles = (role_of(hdu) for hdu in hdus if hdu.is_image and hdu.shape)
        return list(dict.fromkeys(band for band, key in roles if band and key == "image"))
    return []


def _extensions(path: Path, file: BinaryIO) -> fits.HDUList:
    return as_extensions(file) if is_hdf5(path) else fits.open(file, memmap=False)
