"""Whether a job's x axis points east on the sky, or along the columns of its image."""

import numpy as np

from slit_hpc.data.fits.wcs import points_east
from slit_hpc.model.job import Job


def x_is_east(job: Job) -> bool:
    """Return True if x is an offset to the east, which pictures draw growing to the left."""
    if job.origin.anchor and points_east(job.origin.anchor):
        return True
    grid, data = job.observation.grid, job.origin.data
    follows_pixels = np.allclose(grid.matrix, grid.pixel_scale * np.eye(2))
    return not follows_pixels or (bool(data) and "pixel_scale" not in data)
