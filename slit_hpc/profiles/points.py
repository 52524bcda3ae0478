"""Point sources (Galan et al. 2021, Eq. 9). Each profile gives the x and y of its images."""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.registry import lookup, profile

_REACH = 0.6  # of the grid's side, from its middle: an image just outside still sheds light on it


def point_images(point: ComponentValues, lens: Lens, grid: PixelGrid) -> tuple[Array, Array]:
    """The positions of a point source's images, in the order of their amplitudes."""
    return lookup("point_source", point.profile).function(lens, grid, **point.values)


@profile("LENSED_POSITION", groups=("point_source",))
def lensed_position(
    lens: Lens, grid: PixelGrid, ra_image: float, dec_image: float
) -> tuple[Array, Array]:
    """One image, wherever the job puts it."""
    return np.array([ra_image]), np.array([dec_image])


@profile("SOURCE_POSITION", groups=("point_source",))
def source_position(
    lens: Lens, grid: PixelGrid, ra_source: float, dec_source: float
) -> tuple[Array, Array]:
    """Every image that the lens makes of a point, brightest first."""
    extent = _REACH * grid.pixel_scale * max(grid.shape)
    x, y, _ = lens.images(ra_source, dec_source, extent, centre=grid.centre)
    return x, y
