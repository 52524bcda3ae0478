"""The arrays that a `[data]` table names, cut to the same window of the sky."""

import hashlib
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from slit_hpc.data.fits.images import FitsName, OpenImage, Target, Window, open_image
from slit_hpc.data.fits.wcs import pixel_at, pixel_matrix
from slit_hpc.data.in_memory import as_array, header_of
from slit_hpc.data.spelling import spelt
from slit_hpc.data.table import Table
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

MIN_SIDE = 8  # pixels
# The least side of a default cut-out, which holds a galaxy's ring and enough sky.
_CUTOUT_ARCSEC, _CUTOUT_PIXELS = 12.0, 64
ON_CUTOUT = "CUTOUT"  # the card of a mask that lies on the cut-out, and not on the whole image


class NoCoverage(InputError):
    """An image holds no data where the lens is."""


class Implied(NamedTuple):
    """A key that the table left out, with its value and where that came from."""

    value: Any
    source: str


class DataFiles:
    """Reads each key's file, or takes its array, and keeps a record for the job's `Origin`."""

    def __init__(self, table: Table, folder: Path) -> None:
        self.table, self.folder = table, folder
        self.resolved = dict(table.content)
        self.implied: dict[str, Implied] = {}
        self.checksums: dict[str, str] = {}
        self.notes: list[str] = []
        self.guesses: list[str] = []  # those of the notes that a user must confirm
        self.opened: dict[str, OpenImage] = {}  # closed again, so only their descriptions serve
        self.names: dict[str, FitsName] = {}  # with the extension that was read
        self.psf_sampling = 1.0  # PSF pixels per image pixel, once the PSF is read
        self.target: Target | None = None
        with self._open("image") as opened:
            self.full_shape = opened.shape
        self.window = _window(table, self.full_shape, opened.header)
        row, column = ((part.start + part.stop - 1) / 2 for part in self.window)
        self.middle = column, row  # of the cut-out, in the zero-based pixels of the whole image
        self.target = Target(opened.band, opened.header, self.middle)
        rows, columns = (part.stop - part.start for part in self.window)
        self.shape = rows, columns
        if min(self.shape) < MIN_SIDE:
            table.refuse("image", f"{_size(self.shape)}, but each side needs at least {MIN_SIDE}")

    def header(self, key: str) -> fits.Header:
        """Return the header of the file that was read for a key."""
        return self.opened[key].header

    def companion(self, key: str) -> FitsName | None:
        """Return the extension of the image's own file that suits a key, if there is one."""
        extension = self.opened["image"].companions.get(key)
        return FitsName(self.names["image"].path, extension) if extension else None

    def imply(self, key: str, value: Any, source: str) -> None:
        """Fill in a key that the table left out."""
        self.table.content[key], self.implied[key] = value, Implied(value, source)

    def whole(self, key: str, preferred: tuple[str, ...] = ()) -> Array:
        """Read a key's whole array, such as the PSF, from a `preferred` extension if it has one."""
        with self._open(key, preferred) as opened:
            return self.record(key, opened.read(advice="Cut out the part that is needed"))

    def aligned(self, key: str) -> Array:
        """Read a key's array on the image's pixels. It may cover the image or only the cut-out."""
        with self._open(key) as opened:
            return self.record(key, self.cut(opened))

    def cut(self, opened: OpenImage) -> Array:
        """Read the pixels of an open image that lie within the cut-out."""
        if opened.shape not in (self.full_shape, self.shape):
            sizes = f"has {_size(opened.shape)}, the image {_size(self.full_shape)}"
            raise InputError(f"{sizes} (columns x rows)")
        is_cut = opened.shape == self.shape and (
            self.shape != self.full_shape or opened.header.get(ON_CUTOUT) is True
        )
        advice = f"Select the lens with {spelt('cutout')}"
        return opened.read(None if is_cut else self.window, advice)

    def within_image(self) -> Array:
        """Return a mask of the cut-out that is False where it reaches beyond the image's edge."""
        rows, columns = np.ogrid[self.window]
        height, width = self.full_shape
        return (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)

    @contextmanager
    def blame(self, key: str) -> Iterator[None]:
        """Put the key and its value in front of any InputError that the block raises."""
        self.table[key]  # a missing key has its own message
        try:
            yield
        except InputError as error:
            self.table.refuse(key, str(error))

    def located(self, key: str) -> FitsName:
        """Find the file that a key names, and record its absolute path."""
        name = FitsName.parse(str(self.table[key]), self.folder)
        if key not in self.implied:
            self.resolved[key] = str(name)
        if key != "image" and not name.extension and (companion_name := self.companion(key)):
            return companion_name if os.path.samefile(companion_name.path, name.path) else name
        return name

    @contextmanager
    def _open(self, key: str, preferred: tuple[str, ...] = ()) -> Iterator[OpenImage]:
        value = self.table[key]
        with self.blame(key):
            if isinstance(value, str | os.PathLike):
                name = self.located(key)
                with open_image(name, key, preferred, self.target) as opened:
                    self.opened[key] = opened
                    self.names[key] = FitsName(name.path, opened.extension)
                    yield opened
            else:
                array = as_array(value)
                self.opened[key] = OpenImage.for_key(key, array, array.shape, header_of(value))
                yield self.opened[key]

    def record(self, key: str, pixels: Array) -> Array:
        """Store the checksum of a key's pixels, and return the pixels.

        Only the pixels count, so compressing a file or editing its header changes nothing.
        """
        content = np.where(np.isnan(pixels), np.nan, pixels + 0.0).astype("<f8").tobytes()
        self.checksums[key] = hashlib.sha256(str(pixels.shape).encode() + content).hexdigest()
        return pixels


def _window(data: Table, shape: tuple[int, int], header: fits.Header) -> Window:
    """Return the rows and columns of an image that the table's `cutout` selects."""
    if "cutout" not in data:
        return slice(0, shape[0]), slice(0, shape[1])
    table = Table(f"{data.label}.cutout", data["cutout"], ("center", "ra", "dec", "size", "pad"))
    if on_sky := "ra" in table or "dec" in table:
        table.only(["center"], False, "without ra and dec")
        centre = pixel_at(header, table["ra"], table["dec"])
    else:
        column, row = table.pair("center", default=((shape[1] + 1) / 2, (shape[0] + 1) / 2))
        centre = column - 1, row - 1  # FITS viewers count from 1
    place, pad = f"({centre[0] + 1:.1f}, {centre[1] + 1:.1f})", table.flag("pad", True)
    if not all(-0.5 <= c <= side - 0.5 for c, side in zip(centre, shape[::-1], strict=True)):
        raise NoCoverage(
            f"{data.name('cutout')} is centred on pixel {place}, "
            f"outside the image of {_size(shape)}"
        )
    if on_sky and "size" not in table:
        sizes = [_usual_side(header, centre, shape, pad)]
    else:
        sizes = table.numbers("size")
    if len(sizes) > 2 or not all(n >= MIN_SIDE and n.is_integer() for n in sizes):
        table.refuse("size", f"must be a side or [columns, rows], in whole pixels >= {MIN_SIDE}")
    window = []
    for middle, size, limit in zip(centre, (sizes[0], sizes[-1]), shape[::-1], strict=True):
        start = math.floor(middle - (size - 1) / 2 + 0.5 + 1e-6)
        if not pad and (start < 0 or start + size > limit):
            data.refuse("cutout", f"around pixel {place} it leaves the image of {_size(shape)}")
        window.append(slice(start, start + int(size)))
    return window[1], window[0]


def _usual_side(
    header: fits.Header, centre: tuple[float, float], shape: tuple[int, int], pad: bool
) -> float:
    """Return the default side of a cut-out, in pixels.

    It reaches no further than the image's furthest edge, or without padding the nearest.
    """
    scale = PixelGrid((1, 1), pixel_matrix(header, *centre)).pixel_scale
    edges = *centre, shape[1] - 1 - centre[0], shape[0] - 1 - centre[1]
    room = round(2 * max(edges)) + 1 if pad else int(2 * min(edges))
    return float(max(min(max(round(_CUTOUT_ARCSEC / scale), _CUTOUT_PIXELS), room), MIN_SIDE))


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[1]} x {shape[0]} pixels"
