"""From a FITS header to a pixel grid, and back."""

import re
import warnings
from typing import Any

import numpy as np
from astropy.io import fits

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid

_LINEAR = r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)[12]|(CD|PC)(00)?[12](_|00)[12]|PV[12]_\d+"
_FRAME = r"L(ON|AT)POLE|RADE(C)?SYS|EQUINOX"
_SIP = r"[AB]P?_(ORDER|\d+_\d+)"


def has_wcs(header: fits.Header) -> bool:
    """Whether the header says how large its pixels are."""
    return any(key in header for key in ("CD1_1", "CD1_2", "CDELT1", "PC1_1", "PC1_2"))


def pixel_matrix(header: fits.Header, column: float, row: float) -> Array:
    """Arcseconds east and north per step in column and row, at one (zero-based) pixel."""
    wcs = _wcs(header)
    if wcs.has_celestial:
        steps = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
        points = wcs.pixel_to_world(column + steps[0], row + steps[1])
        if not hasattr(points, "ra"):
            points = points.icrs
        offsets = np.array([angle.arcsec for angle in points[0].spherical_offsets_to(points)])
        matrix = (offsets[:, 1::2] - offsets[:, 2::2]) / 2
    else:
        from astropy import units

        try:
            factors = [units.Unit(str(unit) or "deg").to("arcsec") for unit in wcs.wcs.cunit]
        except ValueError:
            raise InputError("its WCS is not in angles; give data.pixel_scale") from None
        matrix = np.array(factors)[:, None] * wcs.pixel_scale_matrix
    scale = PixelGrid((1, 1), matrix).pixel_scale
    if not 1e-5 <= scale <= 100:
        raise InputError(f"its WCS gives pixels of {scale:g} arcsec; give data.pixel_scale")
    return np.round(matrix, 9) + 0.0  # drops the rounding noise of the spherical trigonometry


def pixel_at(header: fits.Header, ra: Any, dec: Any) -> tuple[float, float]:
    """The zero-based (column, row) of a position in degrees, or in sexagesimal text."""
    from astropy.coordinates import SkyCoord

    wcs = _wcs(header)
    if not wcs.has_celestial:
        raise InputError("the image has no celestial WCS; give the cut-out's center in pixels")
    in_hours = isinstance(ra, str) and re.search(r"\d[: ]+\d", ra)
    try:
        position = SkyCoord(ra, dec, unit=("hourangle" if in_hours else "deg", "deg"))
        column, row = map(float, wcs.world_to_pixel(position))
    except (ValueError, TypeError) as error:
        raise InputError(f"ra = {ra!r}, dec = {dec!r} is not a position ({error})") from None
    if not np.isfinite(column + row):
        raise InputError(f"ra = {ra!r}, dec = {dec!r} is far outside the image")
    return column, row


def _wcs(header: fits.Header) -> Any:
    from astropy.wcs import WCS

    if not has_wcs(header):
        raise InputError("its header has no WCS; give data.pixel_scale in arcseconds")
    # Drizzled images often keep the SIP terms of their inputs, which no longer apply.
    distorted = str(header.get("CTYPE1", "")).endswith("-SIP")
    wanted = "|".join([_LINEAR, _FRAME] + [_SIP] * distorted)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            cards = {k: header[k] for k in header if re.fullmatch(wanted, k)}
            for k, value in cards.items():
                if isinstance(value, str) and re.match("CR|CD|PC", k):
                    cards[k] = float(value)  # wcslib would skip the card without a word
            wcs = WCS(fits.Header(cards), naxis=2)
            wcs.wcs.set()
        except (ValueError, KeyError, MemoryError, fits.VerifyError) as error:
            reason = str(error).strip().splitlines()[-1]
            raise InputError(f"its WCS is invalid ({reason}); give data.pixel_scale") from None
    return wcs


def grid_header(grid: PixelGrid) -> fits.Header:
    """A linear WCS in arcseconds, in the job's own x and y."""
    header = fits.Header()
    for i, name in enumerate("XY", start=1):
        header[f"CTYPE{i}"] = f"{name}OFFSET"
        header[f"CUNIT{i}"] = "arcsec"
        header[f"CRPIX{i}"] = (grid.shape[2 - i] + 1) / 2
        header[f"CRVAL{i}"] = float(grid.centre[i - 1])
        for j in (1, 2):
            header[f"CD{i}_{j}"] = float(grid.matrix[i - 1, j - 1])
    return header
