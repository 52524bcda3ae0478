"""SLITronomy, the method's published code, set up on one of our jobs with the paper's settings."""

import warnings
from typing import Any

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace

N_SCALES = 6
SETTINGS = {
    "minimal_source_plane": True,
    "min_threshold": 3,
    "threshold_increment_high_freq": 2,
    "threshold_decrease_type": "exponential",
    "num_iter_source": 20,
    "num_iter_weights": 2,
    "thread_count": 1,
}


class Slitronomy:
    """Its likelihood as lenstronomy's sampler calls it. The image must be square."""

    def __init__(self, job: Job, r_pix: int, lens_light: bool = False) -> None:
        self._space = ParameterSpace(job)
        self._observation = job.observation
        self._r_pix = r_pix
        self._lens_light = lens_light
        with warnings.catch_warnings(action="ignore"):  # that pysap is missing
            self._fit = _linear_fit(job, r_pix, lens_light)

    def solve(self, theta: Array) -> float:
        """Build F, solve for the light, and return χ² over the number of fitted pixels."""
        observation = self._observation
        np.random.seed(0)  # noqa: NPY002  (it draws from the global generator)
        with warnings.catch_warnings(action="ignore"):
            model = self._fit.image_linear_solve(
                self._mass(theta),
                [_starlets(observation.image.size * self._r_pix**2)],
                [_starlets(observation.image.size)] if self._lens_light else None,
                kwargs_special={"delta_x_source_grid": 0, "delta_y_source_grid": 0},
            )[0]
        return float(
            np.mean(((observation.image - model) / observation.noise)[observation.mask] ** 2)
        )

    def source(self) -> tuple[Array, PixelGrid]:
        """The last solve's source, in flux per image-pixel area."""
        grid = self._observation.grid
        source = self._fit.PixelSolver.source_model
        return source, PixelGrid(source.shape, grid.matrix / self._r_pix, grid.centre)

    def build_lensing(self, theta: Array) -> Any:
        """Trace the rays and build F, which has `source2image` and `image2source`."""
        lensing = self._fit.PixelSolver.lensingOperator
        lensing.update_mapping(self._mass(theta))
        return lensing

    def _mass(self, theta: Array) -> list[dict[str, float]]:
        return [dict(component.values) for component in self._space.values(theta).mass]


def _starlets(n_pixels: int) -> dict[str, float]:
    return {"n_scales": N_SCALES, "n_pixels": n_pixels, "scale": 1, "center_x": 0, "center_y": 0}


def _linear_fit(job: Job, r_pix: int, lens_light: bool) -> Any:
    from lenstronomy.Data.imaging_data import ImageData
    from lenstronomy.Data.psf import PSF
    from lenstronomy.ImSim.image_linear_solve import ImageLinearFit
    from lenstronomy.LensModel.lens_model import LensModel
    from lenstronomy.LightModel.light_model import LightModel

    observation = job.observation
    x0, y0 = observation.grid.to_sky(0, 0)
    data = ImageData(
        observation.image,
        noise_map=observation.noise,
        background_rms=float(np.median(observation.noise)),
        ra_at_xy_0=float(x0),
        dec_at_xy_0=float(y0),
        transform_pix2angle=observation.grid.matrix,
    )
    return ImageLinearFit(
        data,
        PSF(psf_type="PIXEL", kernel_point_source=observation.psf),
        LensModel([component.profile for component in job.mass]),
        LightModel(["SLIT_STARLETS"]),
        LightModel(["SLIT_STARLETS"] if lens_light else []),
        kwargs_numerics={"supersampling_factor": 1},
        likelihood_mask=observation.mask,
        kwargs_pixelbased={**SETTINGS, "supersampling_factor_source": r_pix},
    )
