"""A simulated lens: the job that a fit may see, and the truth that it may not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.picture import Picture
from slit_hpc.simulation.picture import pixel_means


@dataclass(frozen=True, eq=False)
class Truth:
    """What went into a mock."""

    parameters: Mapping[str, float]  # of the job's free parameters, by full name
    source: Picture  # in flux per image-pixel area, on a fine grid that may be rotated
    lensed_source: Array  # the image's parts, with the PSF and without noise
    lens_light: Array | None = None
    point_sources: Array | None = None
    point_images: Array | None = None  # a row of x, y and flux for each

    @property
    def image(self) -> Array:
        """The image without noise."""
        parts = (self.lensed_source, self.lens_light, self.point_sources)
        return np.sum([part for part in parts if part is not None], axis=0)


@dataclass(frozen=True, eq=False)
class Mock:
    """`job` holds no true value. `traits` says what kind of mock this is."""

    job: Job
    truth: Truth
    traits: Mapping[str, str | float]

    def job_with_truth(self) -> Job:
        """The job with a `[truth]` table, which `report` draws beside the result."""
        return replace(self.job, truth=dict(self.truth.parameters))

    def true_source(self, r_pix: float = 3) -> Picture:
        """The source averaged over upright pixels, r_pix times smaller than the image's."""
        source, step = self.truth.source, self.job.observation.grid.pixel_scale / r_pix
        side = math.ceil(max(np.ptp(c) for c in source.grid.coordinates()) / step)
        grid = PixelGrid.square((side, side), step, source.grid.centre)
        return Picture(pixel_means(source, grid, rays=4), grid)

    def true_fluxes(self) -> dict[str, float]:
        """Of the unlensed source, of image-plane light within the mask, and of each point image."""
        truth, observation = self.truth, self.job.observation
        fluxes = {
            "source": truth.source.flux(observation.grid.pixel_scale),
            "lensed_source": float(truth.lensed_source[observation.mask].sum()),
        }
        if truth.lens_light is not None:
            fluxes["lens_light"] = float(truth.lens_light[observation.mask].sum())
        if truth.point_images is not None:
            fluxes |= {f"point_image{i}": float(f) for i, f in enumerate(truth.point_images[:, 2])}
        return fluxes
