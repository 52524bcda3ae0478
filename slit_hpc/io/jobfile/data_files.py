"""The arrays that a `[data]` table names, cut to the same window of the sky."""

import hashlib
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from slit_hpc.errors import InputError
from slit_hpc.io.fits.images import FitsName, OpenImage, Window, open_image
from slit_hpc.io.fits.wcs import pixel_at
from slit_hpc.io.jobfile.table import Table
from slit_hpc.model.arrays import Array

MIN_SIDE = 8


class DataFiles:
    """Reads each key's file, or takes its array, and keeps a record for the job's `Origin`."""

    def __init__(self, table: Table, folder: Path) -> None:
        self.table = table
        self.resolved = dict(table.content)
        self.checksums: dict[str, str] = {}
        self.notes: list[str] = []
        self.headers: dict[str, fits.Header] = {}
        self._folder = folder
        with self._open("image") as opened:
            self._full_shape, header = opened.shape, opened.header
        self.window = _window(table, self._full_shape, header)
        rows, columns = (part.stop - part.start for part in self.window)
        self.shape = rows, columns
        if min(self.shape) < MIN_SIDE:
            table.refuse("image", f"{_size(self.shape)}, but each side needs at least {MIN_SIDE}")

    def whole(self, key: str) -> Array:
        """An array of any size, such as the PSF."""
        with self._open(key) as opened:
            return self._record(key, opened.read())

    def aligned(self, key: str) -> Array:
        """An array on the image's pixels, from a file as large as the image or as its cut-out."""
        with self._open(key) as opened:
            if opened.shape not in (self._full_shape, self.shape):
                raise InputError(f"has {_size(opened.shape)}, the image {_size(self._full_shape)}")
            return self._record(
                key, opened.read(None if opened.shape == self.shape else self.window)
            )

    @contextmanager
    def blame(self, key: str) -> Iterator[None]:
        """Put the key and its value in front of any complaint."""
        self.table[key]  # a missing key has its own message
        try:
            yield
        except InputError as error:
            self.table.refuse(key, str(error))

    @contextmanager
    def _open(self, key: str) -> Iterator[OpenImage]:
        value = self.table[key]
        with self.blame(key):
            if isinstance(value, str | os.PathLike):
                name = FitsName.parse(str(value), self._folder)
                self.resolved[key] = str(name)
                with open_image(name, key) as opened:
                    self.headers[key] = opened.header
                    yield opened
            else:
                array = as_array(value)
                self.headers[key] = fits.Header()
                yield OpenImage.of(array, array.shape, self.headers[key])

    def _record(self, key: str, pixels: Array) -> Array:
        """Only the pixels count, so compressing a file or editing its header changes nothing."""
        content = np.where(np.isnan(pixels), np.nan, pixels + 0.0).astype("<f8").tobytes()
        self.checksums[key] = hashlib.sha256(str(pixels.shape).encode() + content).hexdigest()
        return pixels


def as_array(value: Any) -> Array:
    """Rows of numbers as float64, with NaN where a masked array hides them."""
    try:
        array = np.ma.asarray(getattr(value, "value", value))  # astropy quantities have a value
    except (ValueError, TypeError):
        array = np.ma.asarray("ragged")
    if array.dtype.kind not in "biuf" or array.ndim < 2:
        raise InputError("must be the name of a FITS file, or rows of numbers of equal length")
    return np.ma.filled(array.astype(np.float64), np.nan)


def _window(data: Table, shape: tuple[int, int], header: fits.Header) -> Window:
    if "cutout" not in data:
        return slice(0, shape[0]), slice(0, shape[1])
    table = Table(data.name("cutout"), data["cutout"], ("center", "ra", "dec", "size"))
    sizes = table.numbers("size")
    if len(sizes) > 2 or not all(n >= MIN_SIDE and n.is_integer() for n in sizes):
        table.refuse("size", f"must be a side or [columns, rows], in whole pixels >= {MIN_SIDE}")
    if "ra" in table or "dec" in table:
        table.only(["center"], False, "without ra and dec")
        centre = pixel_at(header, table["ra"], table["dec"])
    else:
        column, row = table.pair("center", default=((shape[1] + 1) / 2, (shape[0] + 1) / 2))
        centre = column - 1, row - 1  # FITS viewers count from 1
    window = []
    for middle, size, limit in zip(centre, (sizes[0], sizes[-1]), shape[::-1], strict=True):
        start = math.floor(middle - (size - 1) / 2 + 0.5 + 1e-6)
        if start < 0 or start + size > limit:
            place = f"({centre[0] + 1:.1f}, {centre[1] + 1:.1f})"
            data.refuse("cutout", f"around pixel {place} it leaves the image of {_size(shape)}")
        window.append(slice(start, start + int(size)))
    return window[1], window[0]


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[1]} x {shape[0]} pixels"
