"""Point sources (Galan et al. 2021, Eq. 9). Each profile gives the x and y of its images."""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.registry import lookup, profile

# Images are sought within this share of the grid's side from its middle, as one that lies just
# outside still sheds light on it.
_SEARCH_SHARE = 0.6


def point_images(point: ComponentValues, lens: Lens, grid: PixelGrid) -> tuple[Array, Array]:
    """The x and y of a point source's images in arcseconds, in the order of their amplitudes."""
    return lookup("point_source", point.profile).function(lens, grid, **point.values)


def point_positions(point: ComponentValues, lens: Lens, grid: PixelGrid) -> Array:
    """A row of x and y for each of a point source's images, as `PointPainter` takes them."""
    return np.column_stack(point_images(point, lens, grid))


@profile("LENSED_POSITION", groups=("point_source",))
def lensed_position(
    lens: Lens, grid: PixelGrid, ra_image: float, dec_image: float
) -> tuple[Array, Array]:
    """One image at x = `ra_image` and y = `dec_image` arcseconds, whatever the lens.

    It is lenstronomy's LENSED_POSITION, for a single image.
    """
    return np.array([ra_image]), np.array([dec_image])


@profile("SOURCE_POSITION", groups=("point_source",))
def source_position(
    lens: Lens, grid: PixelGrid, ra_source: float, dec_source: float
) -> tuple[Array, Array]:
    """Every image of a point at (`ra_source`, `dec_source`) arcseconds, brightest first.

    It is lenstronomy's SOURCE_POSITION.
    """
    extent = _SEARCH_SHARE * grid.pixel_scale * max(grid.shape)
    x, y, _ = lens.images(ra_source, dec_source, extent, centre=grid.centre)
    return x, y
