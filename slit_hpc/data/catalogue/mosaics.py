"""Finds the rows of a catalogue that name a mosaic, but not where in it their lens lies.

`init` would take the object in the middle, and so give such a row another lens's fit.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from slit_hpc.data.fits.images import FitsName, in_any_band, open_image
from slit_hpc.data.fits.wcs import pixel_matrix, sky_wcs
from slit_hpc.errors import InputError
from slit_hpc.model.grid import PixelGrid

Row = Mapping[str, Any]  # the options of `find_lens`, for one image

_STAMP_ARCSEC, _STAMP_PIXELS = 12.0, 64  # an image within either is no larger than a cut-out


def unplaced(lenses: Mapping[str, Sequence[Row]], has_positions: bool) -> dict[str, str]:
    """Return the name of each lens that lacks a position, with the reason why it needs one.

    A row with no `ra` and `dec`, `cutout` or `center` needs one if other lenses are cut from its
    image. It also does if its image has a WCS on the sky and is larger than a cut-out, while the
    catalogue has columns of positions or another lens with the very same cells.
    """
    rows = [(name, row) for name in lenses for row in lenses[name]]
    by_pixel = {row["image"] for _, row in rows if row["cutout"]}
    by_sky = {row["image"] for _, row in rows if row["ra"] and row["dec"]}
    copies = Counter(map(repr, lenses.values()))
    field, reasons = cache(_field), {}
    for name, row in rows:
        if row["cutout"] or row["center"] or (row["ra"] and row["dec"]):
            continue
        image, is_twin = row["image"], copies[repr(lenses[name])] > 1
        if image in by_pixel or (image in by_sky and field(image)):
            reasons[name] = "other lenses are cut from its image"
        elif (has_positions or is_twin) and (size := field(image)) and _is_mosaic(*size):
            reasons[name] = f"its image is {size[0] * size[1]:.0f} arcsec across"
    return reasons


def _is_mosaic(pixels: int, pixel_scale: float) -> bool:
    return pixels > _STAMP_PIXELS and round(pixels * pixel_scale) > _STAMP_ARCSEC


def _field(image: str) -> tuple[int, float] | None:
    """Return an image's longer side in pixels and its pixel's in arcseconds, if it has a WCS."""
    try:
        with open_image(in_any_band(FitsName.parse(image, Path.cwd())), "image") as opened:
            if sky_wcs(opened.header) is None:
                return None
            grid = PixelGrid((1, 1), pixel_matrix(opened.header, 0, 0))
            return max(opened.shape), grid.pixel_scale
    except InputError:  # the fit of the lens reports a file that cannot be read
        return None
