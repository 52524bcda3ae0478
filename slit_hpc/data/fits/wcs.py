"""From a FITS header to a pixel grid, and back."""

import re
import warnings
from typing import Any

import numpy as np
from astropy.io import fits

from slit_hpc.data.spelling import spelt
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Anchor, Origin
from slit_hpc.model.grid import PixelGrid

_LINEAR = r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)[12]|(CD|PC)(00)?[12](_|00)[12]|PV[12]_\d+"
_FRAME = r"L(ON|AT)POLE|RADE(C)?SYS|EQUINOX|EPOCH|MJD-OBS"
_ANGLES = {
    **dict.fromkeys(("deg", "degree"), "deg"),
    **dict.fromkeys(("arcmin", "arcminute"), "arcmin"),
    **dict.fromkeys(("arcsec", "arcsecond"), "arcsec"),
    **dict.fromkeys(("rad", "radian"), "rad"),
}
_SCALES = ("PIXELSCL", "PIXSCALE", "PIXSCAL1")  # cards of arcseconds per pixel
_SIP = r"[AB]P?_(ORDER|\d+_\d+)"


def has_wcs(header: fits.Header) -> bool:
    """Whether the header says how large its pixels are."""
    return any(key in header for key in ("CD1_1", "CD1_2", "CDELT1", "PC1_1", "PC1_2"))


def without_wcs(header: fits.Header) -> fits.Header:
    """A copy of a header that has lost the cards of its main WCS."""
    kept = header.copy()
    for card in {card for card in header if re.fullmatch(f"{_LINEAR}|{_SIP}", card)}:
        kept.remove(card, remove_all=True)
    return kept


def pixel_matrix(header: fits.Header, column: float, row: float) -> Array:
    """Return the 2 × 2 matrix from a (column, row) step to arcseconds east and north.

    It is taken at one zero-based pixel.
    """
    wcs = _wcs(header)
    if wcs.has_celestial:
        points = _stencil(wcs, column, row)
        matrix = _steps(points if hasattr(points, "ra") else points.icrs)
    else:
        from astropy import units

        try:
            factors = [units.Unit(str(unit) or "deg").to("arcsec") for unit in wcs.wcs.cunit]
        except ValueError:
            raise _needs_scale("its WCS is not in angles") from None
        matrix = np.array(factors)[:, None] * wcs.pixel_scale_matrix
    scale = PixelGrid((1, 1), matrix).pixel_scale
    if not 1e-5 <= scale <= 100:
        raise _needs_scale(f"its WCS gives pixels of {scale:g} arcsec")
    return np.round(matrix, 9) + 0.0  # drops the rounding noise of the spherical trigonometry


def stated_matrix(header: fits.Header) -> Array | None:
    """Return the pixel matrix at the first pixel, or None if the header has no sensible WCS."""
    try:
        return pixel_matrix(header, 0, 0) if has_wcs(header) else None
    except InputError:
        return None


def scale_card(header: fits.Header) -> str | None:
    """The card that states a pixel's side in arcseconds, if there is one."""
    values = ((card, header.get(card)) for card in _SCALES)
    return next((card for card, v in values if isinstance(v, int | float) and 1e-5 < v < 100), None)


def sky_wcs(header: fits.Header) -> Any | None:
    """Return astropy's WCS of a header, or None if it has no valid celestial one."""
    try:
        wcs = _wcs(header)
    except InputError:
        return None
    return wcs if wcs.has_celestial else None


def same_pixel(
    header: fits.Header, pixel: tuple[float, float], other: fits.Header
) -> tuple[float, float]:
    """The (column, row) of another image at the same place on the sky, if both have a WCS."""
    here, there = sky_wcs(header), sky_wcs(other)
    if here is None or there is None:
        return pixel
    column, row = there.world_to_pixel(here.pixel_to_world(*pixel))
    return float(column), float(row)


def anchor(header: fits.Header, grid: PixelGrid, column: float, row: float) -> Anchor | None:
    """Where a grid lies on the sky, if its middle is that (zero-based) pixel of the header's."""
    if (wcs := sky_wcs(header)) is None or stated_matrix(header) is None:
        return None
    points = _stencil(wcs, column, row).icrs
    (a, b), (c, d) = (_steps(points) @ np.linalg.inv(grid.matrix)).tolist()
    ra, dec = float(points[0].ra.deg), float(points[0].dec.deg)
    return Anchor(ra, dec, grid.centre, ((a, b), (c, d))) if np.isfinite(ra + dec + a) else None


def points_east(place: Anchor) -> bool:
    """Whether the job's x is east and its y north."""
    return bool(np.allclose(place.matrix, np.eye(2), atol=0.01))


def position_of(place: Anchor, frame: Anchor) -> tuple[float, float]:
    """Return the x and y in arcseconds of one anchor's place, in the coordinates of `frame`."""
    from astropy.coordinates import SkyCoord

    here, there = (SkyCoord(a.ra, a.dec, unit="deg") for a in (frame, place))
    offset = [angle.arcsec for angle in here.spherical_offsets_to(there)]
    x, y = (frame.position + np.linalg.solve(frame.matrix, offset)).round(7).tolist()
    return x + 0.0, y + 0.0


def on_sky(frame: Anchor, x: float, y: float) -> tuple[float, float]:
    """Return the RA and Dec in degrees of a position in arcseconds in the job's coordinates."""
    from astropy import units
    from astropy.coordinates import SkyCoord

    offset = np.array(frame.matrix) @ (np.array([x, y]) - frame.position) * units.arcsec
    place = SkyCoord(frame.ra, frame.dec, unit="deg").spherical_offsets_by(*offset)
    return float(place.ra.deg), float(place.dec.deg)


def _stencil(wcs: Any, column: float, row: float) -> Any:
    """Return the sky coordinates of a pixel and of its four neighbours."""
    steps = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    try:
        points = wcs.pixel_to_world(column + steps[0], row + steps[1])
        points.icrs  # noqa: B018  (a frame that astropy does not know has none)
    except (ValueError, AttributeError, TypeError) as error:
        raise _needs_scale(f"its WCS is invalid ({error})") from None
    return points


def _steps(points: Any) -> Array:
    offsets = np.array([angle.arcsec for angle in points[0].spherical_offsets_to(points)])
    return (offsets[:, 1::2] - offsets[:, 2::2]) / 2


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
        raise _needs_scale("it has no WCS")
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
                elif k.startswith("CUNIT"):
                    cards[k] = _ANGLES.get(str(value).strip().lower().removesuffix("s"), value)
            wcs = WCS(fits.Header(cards), naxis=2)
            wcs.wcs.set()
        except (ValueError, KeyError, AttributeError, MemoryError, fits.VerifyError) as error:
            reason = str(error).strip().splitlines()[-1]
            raise _needs_scale(f"its WCS is invalid ({reason})") from None
    return wcs


def _needs_scale(reason: str) -> InputError:
    return InputError(f"{reason}; give {spelt('pixel_scale')} in arcseconds")


def grid_header(grid: PixelGrid, origin: Origin | None = None, flux: bool = True) -> fits.Header:
    """A linear WCS in the job's own x and y, in arcseconds.

    For a job whose place on the sky is known, that is the alternative WCS "A", and the main one is
    celestial. `flux` is for pixels in the unit of the job's image.
    """
    header, place = fits.Header(), origin and origin.anchor
    if place:
        middle, matrix = grid.to_pixel(*place.position), np.array(place.matrix) @ grid.matrix / 3600
        _add_axes(
            header, "", ("RA---TAN", "DEC--TAN"), "deg", middle, (place.ra, place.dec), matrix
        )
        header["RADESYS"] = "ICRS"
    middle = np.array((grid.shape[1] - 1) / 2), np.array((grid.shape[0] - 1) / 2)
    names, suffix = ("XOFFSET", "YOFFSET"), "A" if place else ""
    _add_axes(header, suffix, names, "arcsec", middle, grid.centre, grid.matrix)
    if flux and origin and origin.unit:
        header["BUNIT"] = origin.unit
    return header


def _add_axes(
    header: fits.Header,
    suffix: str,
    names: tuple[str, str],
    unit: str,
    pixel: Any,
    value: Any,
    matrix: Array,
) -> None:
    for i, name in enumerate(names, start=1):
        header[f"CTYPE{i}{suffix}"], header[f"CUNIT{i}{suffix}"] = name, unit
        header[f"CRPIX{i}{suffix}"] = float(pixel[i - 1]) + 1
        header[f"CRVAL{i}{suffix}"] = float(value[i - 1])
        for j in (1, 2):
            header[f"CD{i}_{j}{suffix}"] = float(matrix[i - 1, j - 1])
