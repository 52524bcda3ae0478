"""The PSF of a Rubin coadd, which has one picture for each cell of about 150 x 150 pixels.

The layout is that of the package lsst.images. The extension PSF has the axes (cell's row, cell's
column, row, column), and the table JSON says where the cells lie in the pixels of the tract.
"""

import json

import numpy as np
from astropy.io import fits

from slit_hpc.data.fits.extensions import Plane
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array


def has_cells(plane: Plane) -> bool:
    """Whether a plane is a grid of several PSFs."""
    shape = plane.hdu.shape
    return plane.key == "psf" and len(shape) == 4 and shape[0] * shape[1] > 1


def psf_of_cell(hdus: fits.HDUList, psf: Plane, image: Plane, pixel: tuple[float, float]) -> Array:
    """The PSF of the cell that holds one (zero-based) column and row of the file's image."""
    cells = np.array(psf.hdu.shape[:2])
    if "JSON" in hdus:
        tree = json.loads(hdus["JSON"].data[0][0].tobytes())
        bounds = tree["psf"]["bounds"]
        side = np.array([bounds["grid"]["cell_shape"][axis] for axis in "yx"])
        first = np.array([bounds["bbox"][axis]["start"] for axis in "yx"]) - tree["image"]["yx0"]
    else:
        (side, rest), first = np.divmod(image.hdu.shape, cells), np.zeros(2)
        if rest.any():
            raise InputError("it has a PSF for each cell, but no JSON table says where they lie")
    row, column = ((np.round(pixel[::-1]) - first) // side).astype(int).tolist()
    is_inside = 0 <= row < cells[0] and 0 <= column < cells[1]
    picture = np.array(psf.hdu.section[row, column], float) if is_inside else np.array(np.nan)
    if np.isnan(picture).all():
        place = f"({pixel[0] + 1:.0f}, {pixel[1] + 1:.0f})"
        raise InputError(f"it has no PSF for the cell around its pixel {place}, where the lens is")
    return picture
