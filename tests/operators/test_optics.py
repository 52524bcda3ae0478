"""A telescope blurs before its camera bins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from slit_hpc import job_from_arrays
from slit_hpc.operators.optics import Optics
from slit_hpc.profiles.point_spread import PointSpread
from slit_hpc.simulation.render import photograph
from tests.job_files import gaussian

SIDE, PSF, BLOB = 20, 0.55, 0.6  # in pixels; both σ are sharp enough for the order to matter
X, Y = 0.3, -0.2


def observe(psf, **keys):
    mass, image = [{"profile": "SIS", "theta_E": 3.0}], np.zeros((SIDE, SIDE))
    keys = {"pixel_scale": 1.0, "noise_map": image + 1, **keys}
    return job_from_arrays(image, psf, mass=mass, **keys).observation


def binned(sigma, at, x=0.0, y=0.0):
    """The exact light of a Gaussian, in pixels with these centres."""
    down, across = (ndtr((at - c + 0.5) / sigma) - ndtr((at - c - 0.5) / sigma) for c in (y, x))
    return np.outer(down, across)


def blob(x, y):
    return np.exp(-((x - X) ** 2 + (y - Y) ** 2) / (2 * BLOB**2)) / (2 * np.pi * BLOB**2)


def model(observation):
    optics = Optics(observation, observation.grid, float)
    rays = optics.rays(np.full(observation.grid.shape, 16))
    return optics.forward(rays.average(blob(rays.x, rays.y)))


PIXELS = np.arange(SIDE) - (SIDE - 1) / 2
EXACT = binned(np.hypot(PSF, BLOB), PIXELS, X, Y)
FINE = {
    "odd": (binned(5 * PSF, np.arange(-22, 23)), {"psf_supersampling": 5}),
    "even": (binned(4 * PSF, np.arange(-17.5, 18)), {"psf_supersampling": 4}),
    "effective": (
        binned(PSF, np.arange(-13, 14) / 3),
        {"psf_supersampling": 3, "psf_effective": True},
    ),
}


@pytest.mark.parametrize("kind", FINE)
def test_a_fine_psf_gives_the_exact_image_of_a_gaussian(kind):
    psf, keys = FINE[kind]
    observation = observe(psf, **keys)
    assert_allclose(model(observation), EXACT, atol=0.01 * EXACT.max())
    assert_allclose(
        photograph(blob, observation.grid, observation.effective_psf),
        EXACT,
        atol=0.01 * EXACT.max(),
    )
    star = PointSpread.of(observation, observation.grid.shape).images(
        *observation.grid.to_pixel(np.r_[X], np.r_[Y])
    )
    assert_allclose(star[0], binned(PSF, PIXELS, X, Y), atol=0.01 * star.max())


def test_a_psf_on_the_images_pixels_is_not_binned_again_if_it_is_effective():
    psf, exact = binned(1.0, np.arange(-6.0, 7)), binned(np.hypot(1, BLOB), PIXELS, X, Y)
    twice, once = (model(observe(psf, psf_effective=flag)) for flag in (False, True))
    assert np.abs(twice - exact).max() > 0.04 * exact.max() > 4 * np.abs(once - exact).max()


def test_it_agrees_with_lenstronomys_fine_convolution():
    from lenstronomy.ImSim.Numerics.convolution import SubgridKernelConvolution

    psf = gaussian(45, 5 * PSF) + np.roll(gaussian(45, 4), (3, -2), (0, 1)) / 5
    sky = blob(*np.meshgrid(*2 * [(np.arange(5 * SIDE) - (5 * SIDE - 1) / 2) / 5]))
    theirs = SubgridKernelConvolution(psf / psf.sum(), 5, convolution_type="fft").convolution2d(sky)
    ours = model(observe(psf, psf_supersampling=5, recenter_psf=False))
    assert_allclose(ours, theirs, atol=0.01 * theirs.max())


def test_the_adjoint():
    rng, observation = np.random.default_rng(0), observe(FINE["odd"][0], psf_supersampling=5)
    optics = Optics(observation, observation.grid, float)
    sky, image = rng.normal(size=(2 * SIDE, 2 * SIDE)), rng.normal(size=(SIDE, SIDE))
    assert np.vdot(optics.forward(sky), image) == pytest.approx(np.vdot(sky, optics.adjoint(image)))
