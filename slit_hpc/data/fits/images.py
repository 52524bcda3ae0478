"""Two-dimensional images from FITS files, in whichever extension and encoding they come."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from slit_hpc.data.fits import extensions, wcs
from slit_hpc.data.fits.cell_psf import has_cells, psf_of_cell
from slit_hpc.data.fits.dolphin import as_extensions, is_hdf5
from slit_hpc.data.fits.extensions import Plane
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.size_limits import check_image_size

Window = tuple[slice, slice]

_GZIP = b"\x1f\x8b"
_SEEK_POINTS = 1 << 22  # bytes of a gzipped file between two places from which reading can resume
_STRIP_PIXELS = 1 << 20  # pixels that are read at once
# The cards that describe one HDU's own pixels, and so are never inherited.
_OWN_CARDS = ("EXTNAME", "EXTVER", "IMAGETYP", "BSCALE", "BZERO", "BLANK")


@dataclass(frozen=True)
class FitsName:
    """A file, and perhaps one extension of it: `mosaic.fits`, `mosaic.fits[SCI,2]`, `m.fits[1]`."""

    path: Path
    extension: str = ""

    @classmethod
    def parse(cls, text: str, folder: Path) -> "FitsName":
        """Find the file, relative to `folder`."""
        parts = re.fullmatch(r"(.+)\[([^\[\]/]+)\]", text.strip())
        if parts and not os.path.exists(folder / text):
            return cls(find_file(parts[1], folder), parts[2])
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


class Target(NamedTuple):
    """The image that another plane is to go with, and where the lens lies in it."""

    band: str
    header: fits.Header
    pixel: tuple[float, float]  # zero-based column and row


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
    planes: int = 1  # of a cube of stars
    band: str = ""  # as its name or its header states it
    layer: tuple[int, ...] = ()  # its index in a cube of bands
    from_ccddata: bool = False  # whether the file is laid out as astropy's CCDData writes it
    is_bare_mask: bool = False  # bytes with no cards of their own, and all that joins an image

    @classmethod
    def of(cls, pixels: Any, axes: tuple[int, ...], header: fits.Header) -> "OpenImage":
        """Wrap pixels as an image, after checking that their axes are those of one picture."""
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
        """Wrap a key's pixels as an image. A cube of stars or PSFs is stacked into one tall one."""
        is_stack = key == "psf_stars" or (key == "psf" and "DET_YX0" in header)
        if not is_stack or len(axes) != 3 or 0 in axes:
            return cls.of(pixels, axes, header)
        tall = axes[0] * axes[1], axes[2]
        check_image_size(tall, "Give fewer stars, or smaller stamps")
        return replace(cls.of(np.reshape(pixels[:], tall), tall, header), planes=axes[0])

    def read(self, window: Window | None = None, advice: str = "Cut it down") -> Array:
        """The pixels as native float64, with BSCALE applied, and NaN where blank or off the image.

        `advice` is for when they are too many.
        """
        window = window or (slice(0, self.shape[0]), slice(0, self.shape[1]))
        shape = tuple(part.stop - part.start for part in window)
        check_image_size(shape, advice)
        pixels = np.full(shape, np.nan)
        rows, columns = (
            range(max(part.start, 0), min(part.stop, side))
            for part, side in zip(window, self.shape, strict=True)
        )
        # Whole rows lie together in a file, where parts of rows would cost a seek for each.
        is_tiled = isinstance(self.pixels, fits.CompImageSection)
        span = columns if is_tiled else range(self.shape[1])
        kept = slice(columns.start - span.start, columns.stop - span.start)
        step = len(rows) if is_tiled else _STRIP_PIXELS // len(span) + 1
        for start in rows[::step] if rows and columns else ():
            strip = self._block(range(start, min(start + step, rows.stop)), span)[:, kept]
            top, left = start - window[0].start, columns.start - window[1].start
            with np.errstate(invalid="ignore"):  # signalling NaNs
                pixels[top : top + len(strip), left : left + len(columns)] = strip
        return pixels

    def _block(self, rows: range, columns: range) -> Array:
        parts = (slice(part.start, part.stop) for part in (rows, columns))
        index = tuple(next(parts) if n > 1 or len(self.axes) == 2 else 0 for n in self.axes)
        return np.reshape(self.pixels[self.layer + index], (len(rows), len(columns)))


@contextmanager
def open_image(
    name: FitsName, key: str, preferred: tuple[str, ...] = (), target: Target | None = None
) -> Iterator[OpenImage]:
    """Open the plane that is named, or else the one that is meant for this key of `[data]`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of non-standard cards, which real files are full of
        try:
            with _extensions(name.path) as hdus:
                planes, band = extensions.planes_of(hdus), target.band if target else ""
                plane = extensions.chosen(planes, name.extension, key, preferred, band)
                yield _opened(hdus, planes, plane, key, target)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # astropy raises a dozen kinds for a damaged file
            reason = str(error).split(". ")[0].split(", this file")[0]
            raise InputError(f"not a FITS file, or a truncated one ({reason})") from None


def _opened(
    hdus: fits.HDUList, planes: list[Plane], plane: Plane, key: str, target: Target | None
) -> OpenImage:
    hdu, header = plane.hdu, _header(hdus[0], planes, plane, key)
    layer = () if plane.layer is None else (plane.layer,)
    pixels, axes = hdu.section if hdu.fileinfo() else hdu.data, tuple(hdu.shape)[len(layer) :]
    if target and has_cells(plane):
        image = extensions.chosen(planes, "", "image")
        pixel = wcs.same_pixel(target.header, target.pixel, image.hdu.header)
        pixels = psf_of_cell(hdus, plane, image, pixel)
        axes = pixels.shape
    others = extensions.companions(planes, plane) if key in ("image", "psf") else {}
    return replace(
        OpenImage.for_key(key, pixels, axes, header),
        extension=extensions.address(planes, plane) if hdus[1:] or planes[1:] else "",
        role=plane.key,
        companions={k: extensions.address(planes, other) for k, other in others.items()},
        band=plane.band or extensions.stated_band(header),
        layer=layer,
        from_ccddata=any("UTYPE" in p.hdu.header or p.name == "PSFIMAGE" for p in planes),
        is_bare_mask=len(planes) == 2 and _is_bare_mask(hdu.header),
    )


def _is_bare_mask(header: fits.Header) -> bool:
    return header["BITPIX"] == 8 and set(header.copy(strip=True)) <= {
        "EXTNAME",
        "CHECKSUM",
        "DATASUM",
    }


def _header(primary: Any, planes: list[Plane], plane: Plane, key: str) -> fits.Header:
    """A plane's own cards, with those of the primary header if that describes it too.

    FITS asks for INHERIT = T. Pipelines such as JWST's leave that out, and still keep the exposure
    and the pointing of their images in the primary header. A PSF that lies beside an image is
    another picture, with its own pixels and orientation, so that licence does not extend to it.
    """
    cards = plane.hdu.header
    if key.startswith("psf"):
        pictures = extensions.meant_for(planes, "image")
        is_beside = any(p.key == "image" or plane.key for p in pictures if p.hdu is not plane.hdu)
        is_described = not (primary.shape or is_beside)
    else:
        is_described = not primary.shape or primary.shape[-2:] == plane.hdu.shape[-2:]
    if plane.hdu is primary or not (is_described or cards.get("INHERIT") is True):
        return cards.copy()
    header = wcs.without_wcs(primary.header) if wcs.has_wcs(cards) else primary.header.copy()
    for card in _OWN_CARDS:
        header.remove(card, ignore_missing=True, remove_all=True)
    header.extend(cards, update=True)
    return header


def bands_of(path: Path, key: str = "image") -> list[str]:
    """Return the bands, such as VIS and NIR_Y, for which a file holds a plane for that key.

    A damaged file has none. The damage is reported when the file is read.
    """
    with warnings.catch_warnings(action="ignore"), suppress(Exception), _extensions(path) as hdus:
        return extensions.bands_among(extensions.meant_for(extensions.planes_of(hdus), key))
    return []


def in_any_band(name: FitsName) -> FitsName:
    """Return a name that selects one band of a file, for when only the file's WCS is wanted."""
    held = [] if name.extension else bands_of(name.path)
    is_open = len(held) > 1 and extensions.USUAL_BAND not in held
    return replace(name, extension=held[0]) if is_open else name


@contextmanager
def _extensions(path: Path) -> Iterator[fits.HDUList]:
    with path.open("rb") as file:
        is_gzipped = file.read(len(_GZIP)) == _GZIP
        file.seek(0)
        if is_gzipped:
            status = os.fstat(file.fileno())
            unpacked = _seekable_gzip(path, status.st_ino, status.st_size, status.st_mtime_ns)
            unpacked.seek(0)
            yield fits.open(unpacked, memmap=False)
        else:
            yield as_extensions(file) if is_hdf5(path) else fits.open(file, memmap=False)


@lru_cache(maxsize=16)
def _seekable_gzip(path: Path, *version: int) -> Any:
    """Open a gzipped file for reading at any place.

    Each version of a file is decompressed once, into an index of under 1% of its size.
    """
    from indexed_gzip import IndexedGzipFile

    file = IndexedGzipFile(str(path), spacing=_SEEK_POINTS, buffer_size=1 << 16)
    file.build_full_index()
    return file
