"""The paper's lens and galaxy behind adaptive optics, on an 8″ field of any number of pixels."""

from pathlib import Path

import numpy as np
from scipy.special import j1

from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.profiles.lens import Lens
from slit_hpc.simulation.camera import Camera, blurred
from slit_hpc.simulation.galaxies import read_galaxy
from slit_hpc.simulation.picture import pixel_means

_FIELD, _MASK = 8.0, 6.4  # arcseconds across
_SIDE = 2000  # pixels of 4 mas, for which the fluxes are given
_GALAXY_PIXEL = 0.01  # arcseconds
_FLUX = 10 ** (0.4 * (34 - 22))  # electrons a second: magnitude 22 at a zero point of 34
_CAMERA = Camera(_FIELD / _SIDE, 1.65, background_rms=0.0077, exposure_time=1200.0)


def elt_mock(lens: Job, galaxy_file: Path, pixels: int) -> tuple[Job, Picture]:
    """A job at the true lens, and its source. Any size has the same noise and PSF per pixel."""
    space, grid = ParameterSpace(lens), PixelGrid.square((pixels, pixels), _FIELD / pixels)
    mass, stamp = space.values(space.start).mass, read_galaxy(str(galaxy_file)).values
    source = Picture(stamp, PixelGrid.square(stamp.shape, _GALAXY_PIXEL, (0.05, 0.05)))
    source = source.scaled(_FLUX / source.flux(_CAMERA.pixel_scale))
    rays = int(np.clip(4000 // pixels, 2, 8))
    psf = adaptive_optics_psf()
    clean = blurred(pixel_means(lambda x, y: source(*Lens(mass).trace(x, y)), grid, rays), psf)
    image = clean + _CAMERA.noise(clean) * np.random.default_rng(0).normal(size=grid.shape)
    mask = np.hypot(*grid.coordinates()) <= _MASK / 2
    return Job(
        (Band(Observation(grid, image, _CAMERA.noise(image), mask, psf)),), lens.mass
    ), source


def adaptive_optics_psf(side: int = 159, strehl: float = 0.3) -> Array:
    """The diffraction core of a 39 m mirror in the H band, on a halo of uncorrected seeing."""
    radius = np.hypot(*(np.indices((side, side)) - side // 2)) * _CAMERA.pixel_scale
    phase = np.pi * np.maximum(radius, 1e-9) / (0.206265 * _CAMERA.wavelength / 39)
    core, halo = (2 * j1(phase) / phase) ** 2, (1 + (radius / 0.1) ** 2) ** -2.5
    return strehl * core / core.sum() + (1 - strehl) * halo / halo.sum()
