"""A picture of light as a FITS extension, on which photometry by its own cards is right."""

import math
import re
from dataclasses import replace

from astropy.io import fits

from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Anchor, Band
from slit_hpc.model.grid import PixelGrid

# Any solid angle marks a surface brightness, even in a unit that astropy cannot parse.
_SOLID_ANGLE = re.compile(r"arc[ _-]?(sec|min)|sterad|beam|\b(sr|deg|mas)(?![a-z])", re.IGNORECASE)
_STERADIANS = math.radians(1 / 3600) ** 2  # in a square arcsecond


def flux_image(
    name: str, brightness: Array, grid: PixelGrid, band: Band, anchor: Anchor | None
) -> fits.ImageHDU:
    """The extension for a picture whose values are in flux per pixel of that band's image.

    It has the band's unit. A surface brightness is the same on pixels of any size, and in every
    other unit each pixel holds its own flux. `anchor` places the job's coordinates on the sky.
    """
    header = grid_header(grid, replace(band.origin, anchor=anchor))
    share = (grid.pixel_scale / band.observation.grid.pixel_scale) ** 2
    gain = 1.0 if _SOLID_ANGLE.search(band.origin.unit) else share
    if (zero_point := band.origin.zero_point) is not None:
        zero_point -= 2.5 * math.log10(share / gain)
        header["MAGZERO"] = zero_point, "AB magnitude of a sum of pixels that is 1"
    header["PIXAR_A2"] = grid.pixel_scale**2, "area of a pixel in square arcseconds"
    header["PIXAR_SR"] = grid.pixel_scale**2 * _STERADIANS, "area of a pixel in steradians"
    return fits.ImageHDU(gain * brightness, header, name)
