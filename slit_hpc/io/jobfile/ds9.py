"""Masks drawn in DS9, read by the `regions` package."""

import re
import warnings
from typing import Any

import numpy as np
from astropy.io import fits

from slit_hpc.errors import InputError
from slit_hpc.io.fits.images import Window
from slit_hpc.io.fits.wcs import sky_wcs
from slit_hpc.io.jobfile.table import is_number
from slit_hpc.model.arrays import Array

_PHYSICAL = re.compile(r"(^|;)\s*physical\b", re.IGNORECASE | re.MULTILINE)


def ds9_mask(text: str, header: fits.Header, window: Window) -> Array:
    """True inside any shape (everywhere, if all are exclusions) and outside every exclusion.

    Pixel positions are those of the whole image that has this header, of which `window` is cut.
    """
    from regions import PixCoord, SkyRegion

    rows, columns = np.mgrid[window]
    physical = bool(_PHYSICAL.search(text))
    if physical:  # the pixels of the detector, or of the mosaic that the image was cut from
        text = _PHYSICAL.sub(r"\1image", text)
        columns, rows = _physical(header, 1, columns), _physical(header, 2, rows)
    included: list[Array] = []
    excluded: list[Array] = []
    for region in _parsed(text):
        is_included, region.meta["include"] = region.meta.get("include", True), True
        if isinstance(region, SkyRegion):
            if (wcs := sky_wcs(header)) is None:
                raise InputError("it is in sky coordinates, but the image has no celestial WCS")
            region, where = region.to_pixel(wcs), PixCoord(*np.mgrid[window][::-1])
        else:
            where = PixCoord(columns, rows)
        if region.area > 0:  # and so no point, line or label
            (included if is_included else excluded).append(region.contains(where))
    if not included and not excluded:
        raise InputError("it holds no circle, ellipse, box, polygon or annulus")
    mask = np.any(included, axis=0) if included else np.ones(rows.shape, bool)
    return mask & ~np.any(excluded, axis=0)


def _physical(header: fits.Header, axis: int, pixels: Array) -> Array:
    offset, step = header.get(f"LTV{axis}", 0), header.get(f"LTM{axis}_{axis}", 1)
    if not (is_number(offset) and is_number(step) and step):
        raise InputError(
            f"it is in physical coordinates, but the image's LTV{axis} or LTM is invalid"
        )
    return (pixels + 1 - offset) / step - 1


def _parsed(text: str) -> Any:
    """The package skips what it cannot read, which would leave a neighbour in the fit."""
    from astropy.utils.exceptions import AstropyUserWarning
    from regions import Regions

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", ".*(frame|shape|region)", AstropyUserWarning)
            return Regions.parse(text, format="ds9")
    except Exception as error:  # its parser raises whatever its arithmetic does
        reason = re.sub(r",? skipping\.?", "", str(error))
        raise InputError(f"not a DS9 region file that can be read ({reason})") from None
