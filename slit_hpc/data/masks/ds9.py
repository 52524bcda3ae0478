"""Masks drawn in DS9. The `regions` package reads each shape, and we place it as DS9 does."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.io import fits

from slit_hpc.data.fits.images import Window
from slit_hpc.data.fits.wcs import sky_wcs
from slit_hpc.data.table import is_number
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array

_PIXEL_FRAMES = ("image", "physical")
_SKY_FRAMES = ("icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic")
_SHAPES = ("circle", "annulus", "ellipse", "box", "polygon")
_WITHOUT_AREA = ("global", "point", "line", "text", "vector", "ruler", "compass", "projection")
_LABEL = re.compile(r"""=\s*(\{.*?\}|".*?"|'.*?')""")  # which may hold any character


def ds9_mask(text: str, header: fits.Header, window: Window) -> Array:
    """True inside any shape (everywhere, if all are exclusions) and outside every exclusion.

    Pixel positions are those of the whole image that has this header, of which `window` is cut.
    """
    from regions import PixCoord

    rows, columns = np.mgrid[window]
    included: list[Array] = []
    excluded: list[Array] = []
    for frame, shape, is_included in _shapes(text):
        for region in _parsed(frame, shape):
            if frame == "physical":  # the pixels of the detector, or of the mosaic that was cut
                where = _physical(header, 1, columns), _physical(header, 2, rows)
            elif frame == "image":
                where = columns, rows
            else:
                region, where = _on_its_own_axes(region, header, columns, rows)
            (included if is_included else excluded).append(region.contains(PixCoord(*where)))
    if not included and not excluded:
        raise InputError("it holds no circle, ellipse, box, polygon or annulus")
    mask = np.any(included, axis=0) if included else np.ones(rows.shape, bool)
    return mask & ~np.any(excluded, axis=0)


def _shapes(text: str) -> Iterator[tuple[str, str, bool]]:
    """Yield the frame and the text of each shape that has an area, and whether it is included.

    As in DS9, a file starts in physical coordinates, and "wcs" means the last celestial frame that
    was named, or else FK5. A position in degrees or in hours is in that frame too.
    """
    frame, sky = "physical", "fk5"
    lines = (line for line in text.lower().splitlines() if not line.lstrip().startswith("#"))
    for statement in _LABEL.sub("", ";".join(lines)).split(";"):
        words, _, properties = statement.strip().partition("#")
        if not (parts := re.findall(r"[^\s,()|]+", words.lstrip("+-"))):
            continue
        name, *values = parts
        if name in _SHAPES:
            is_on_sky = bool(values and re.search("[:hd]", values[0]))
            is_excluded = words.startswith("-") or re.search(r"include\s*=\s*0", properties)
            yield sky if is_on_sky else frame, _plain(name, values), not is_excluded
        elif name in _PIXEL_FRAMES:
            frame = name
        elif name in (*_SKY_FRAMES, "wcs", "wcs0"):
            frame = sky = name if name in _SKY_FRAMES else sky
        elif name not in _WITHOUT_AREA and values[:1] != ["point"]:
            allowed = ", ".join((*_SHAPES, *_PIXEL_FRAMES, "wcs", *_SKY_FRAMES))
            raise InputError(f"its shape or frame {name[:30]!r} is not read; allowed: {allowed}")


def _plain(name: str, values: list[str]) -> str:
    """Return a shape as `regions` needs it: with its angle, and solid if its inner radius is 0."""
    starts_at_zero = len(values) > 3 and re.fullmatch(r"0*\.?0*[\"'dri]?", values[2])
    if name == "polygon" and (len(values) < 6 or len(values) % 2):
        raise InputError("a polygon cannot be read; it needs x and y of at least three corners")
    if name == "annulus" and starts_at_zero:
        name, values = "circle", [*values[:2], values[-1]]
    elif name in ("ellipse", "box") and len(values) > 3:
        values = values + ["0"] * (len(values) % 2 == 0)
        values = [*values[:2], *values[-3:]] if starts_at_zero else values
    return f"{name}({','.join(values)})"


def _on_its_own_axes(
    region: Any, header: fits.Header, columns: Array, rows: Array
) -> tuple[Any, tuple[Array, Array]]:
    """Return a sky region and the image's pixels, in arcseconds west and north in its frame.

    DS9 counts an angle from the west towards the north of the region's frame, not the image's.
    """
    from astropy.wcs.utils import celestial_frame_to_wcs
    from regions import PolygonSkyRegion

    if (wcs := sky_wcs(header)) is None:
        raise InputError("it is in sky coordinates, but the image has no celestial WCS")
    middle = region.vertices[0] if isinstance(region, PolygonSkyRegion) else region.center
    places = wcs.pixel_to_world(columns, rows).transform_to(middle.frame)
    # Any frame's longitude and latitude can stand in for RA and Dec, as nothing is converted.
    plane = celestial_frame_to_wcs(_as_icrs(middle).frame)
    plane.wcs.crval = middle.spherical.lon.deg, middle.spherical.lat.deg
    plane.wcs.cdelt = -1 / 3600, 1 / 3600
    key = "vertices" if isinstance(region, PolygonSkyRegion) else "center"
    region = region.copy(**{key: _as_icrs(getattr(region, key))})
    return region.to_pixel(plane), plane.world_to_pixel(_as_icrs(places))


def _as_icrs(places: Any) -> Any:
    from astropy.coordinates import SkyCoord

    return SkyCoord(places.spherical.lon, places.spherical.lat)


def _physical(header: fits.Header, axis: int, pixels: Array) -> Array:
    offset, step = header.get(f"LTV{axis}", 0), header.get(f"LTM{axis}_{axis}", 1)
    if not (is_number(offset) and is_number(step) and step):
        raise InputError(
            f"it is in physical coordinates, but the image's LTV{axis} or LTM is invalid"
        )
    return (pixels + 1 - offset) / step - 1


def _parsed(frame: str, shape: str) -> Any:
    """Read one shape with `regions`, and refuse it if that warns.

    The package skips what it cannot read, which would leave a neighbour in the fit.
    """
    from astropy.utils.exceptions import AstropyUserWarning
    from regions import Regions

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", AstropyUserWarning)
            return Regions.parse(f"{frame.replace('physical', 'image')};{shape}", format="ds9")
    except Exception as error:  # its parser raises whatever its arithmetic does
        reason = re.sub(r",? skipping\.?", "", str(error))
        raise InputError(
            f"its {shape[:80]} cannot be read in the frame {frame} ({reason})"
        ) from None
