"""A simulated lens: the job that a fit may see, and the truth that it may not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.picture import Picture
from slit_hpc.profiles.lens import Lens
from slit_hpc.simulation.picture import pixel_means

FORMAT_VERSION = 1  # of truth.json and truth.fits

TrueObject = Mapping[str, str | float]


@dataclass(frozen=True, eq=False)
class Truth:
    """What went into a mock. Images have the observation's shape and unit, the PSF, and no noise.

    Attributes:
        parameters: The true value of each of the job's free parameters, by its full name.
        source: The unlensed source, in flux per area of an image pixel. Its grid is fine, and may
            be rotated.
        lensed_source: The image of the arcs.
        lens_light: The image of the lens galaxy and of all else that is not lensed, or None.
        point_sources: The image of the quasar, or None.
        point_images: A row of x and y in arcseconds, and the flux, for each image of the quasar.
            It is None if there is no quasar.
        lens: All the masses of a crowded mock, whose job has none. Otherwise it is None.
        objects: The objects in a crowded mock, the main deflector first. Each has a `role`
            ("deflector", "foreground", "star", "defect" or "image"), an `x` and a `y` in
            arcseconds, and further keys that depend on its role.
    """

    parameters: Mapping[str, float]
    source: Picture
    lensed_source: Array
    lens_light: Array | None = None
    point_sources: Array | None = None
    point_images: Array | None = None
    lens: Lens | None = None
    objects: tuple[TrueObject, ...] = ()

    def __repr__(self) -> str:
        parts = ["a source", *["lens light"] * (self.lens_light is not None)]
        parts += [] if self.point_images is None else [f"{len(self.point_images)} point images"]
        return f"<Truth of {len(self.parameters)} parameters, with {' and '.join(parts)}>"

    @property
    def image(self) -> Array:
        """The whole image without noise, which is the sum of its parts."""
        parts = (self.lensed_source, self.lens_light, self.point_sources)
        return np.sum([part for part in parts if part is not None], axis=0)


@dataclass(frozen=True, eq=False)
class Mock:
    """A simulated lens: the job that a fit may see, and apart from it the truth.

    Attributes:
        job: The noisy data and a model whose start and priors are off the truth. It holds no true
            value. `job.observation` has the image, the noise map, the mask and the PSF.
        truth: The true parameters, source and noise-free images.
        traits: What kind of mock this is, such as its "source", "lens", "camera" and "snr".
        path: The job file that the mock was written to, or the image of a raw mock, or None.
    """

    job: Job
    truth: Truth
    traits: Mapping[str, str | float]
    path: Path | None = None

    def __repr__(self) -> str:
        rows, columns = self.job.observation.grid.shape
        keys = "crowd", "source", "lens", "configuration", "camera", "telescope"
        kinds = [f"{key} {self.traits[key]}" for key in keys if key in self.traits]
        return f"<Mock: {', '.join([f'{columns} x {rows} pixels', *kinds])}>"

    @property
    def summary(self) -> dict[str, Any]:
        """The traits and the true parameters, fluxes and point images, as `truth.json` has them."""
        images, lens = self.truth.point_images, self.truth.lens
        summary = {
            "format_version": FORMAT_VERSION,
            "traits": dict(self.traits),
            "parameters": dict(self.truth.parameters),
            "fluxes": self.true_fluxes(),
            "point_images": [] if images is None else images[:, :2].tolist(),
        }
        if lens is None:
            return summary
        return summary | {
            "effective_theta_E": lens.effective_einstein_radius(),
            "masses": [
                {"label": d.label, "profile": d.profile, **d.values} for d in lens.deflectors
            ],
            "objects": list(map(dict, self.truth.objects)),
        }

    def job_with_truth(self) -> Job:
        """The job with a `[truth]` table, which `report` draws beside the result."""
        return replace(self.job, truth=dict(self.truth.parameters))

    def true_source(self, r_pix: float = 3) -> Picture:
        """Average the true source over square pixels along the axes.

        Args:
            r_pix: The number of those pixels across one pixel of the image.

        Returns:
            The source, in flux per area of an image pixel.
        """
        source, step = self.truth.source, self.job.observation.grid.pixel_scale / r_pix
        side = math.ceil(max(np.ptp(c) for c in source.grid.coordinates()) / step)
        grid = PixelGrid.square((side, side), step, source.grid.centre)
        return Picture(pixel_means(source, grid, rays=4), grid)

    def true_fluxes(self) -> dict[str, float]:
        """Sum the true light of each kind, in the image's unit.

        Returns:
            The flux of the unlensed `source`, those of the `lensed_source` and any `lens_light`
            within the mask, and that of each image of a quasar, from `point_image0` on.
        """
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
