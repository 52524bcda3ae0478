"""The lens galaxy's total magnitude, on images that lenstronomy draws."""

from dataclasses import replace

import numpy as np
import pytest
from lenstronomy.LightModel.light_model import LightModel
from scipy import signal

from benchmarks.magnitude_mocks import ZERO_POINT, galaxy_mock
from slit_hpc import job_from_arrays, reconstruct_source
from slit_hpc.model.band import Band
from slit_hpc.model.components import Component, Free
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ComponentValues, ModelValues, ParameterSpace
from slit_hpc.model.reconstruction import BandFit
from slit_hpc.results.photometry import lens_flux_draws, magnitude

PIXEL, NOISE, TRUE = 0.1, 0.02, 18.3
PSF = np.exp(-np.square(np.mgrid[-5:6, -5:6]).sum(axis=0) / 2.4)
PSF /= PSF.sum()
CENTRE = {"center_x": 0.03, "center_y": -0.02}
VALUES = ModelValues(
    (ComponentValues("mass0", "SIS", {"theta_E": 1.0, **CENTRE}),),
    (ComponentValues("lens_light0", "GALAXY", CENTRE),),
    *((), (), (0.0, 0.0), (0.0, 0.0)),
)


def sersic(pixels, brightness, radius, index, e1=0.1, **place):
    part = {
        "amp": 1,
        "R_sersic": radius,
        "n_sersic": index,
        "e1": e1,
        "e2": 0.05,
        **CENTRE,
        **place,
    }
    model, fine = LightModel(["SERSIC_ELLIPSE"]), PixelGrid.square((5 * pixels,) * 2, PIXEL / 5)
    light = model.surface_brightness(*fine.coordinates(), [part]).reshape(pixels, 5, pixels, 5)
    flux = 10 ** (0.4 * (ZERO_POINT - brightness)) / model.total_flux([part])[0]
    return flux * PIXEL**2 * light.mean(axis=(1, 3))


def observed(light):
    """Only a circle of 2 arcsec is fitted, as in a starter job."""
    image = signal.convolve(light, PSF, "valid")
    grid, noise = PixelGrid.square(image.shape, PIXEL), np.sqrt(NOISE**2 + image / 2000)
    image += noise * np.random.default_rng(5).normal(size=image.shape)
    return Observation(grid, image, noise, np.hypot(*grid.coordinates()) < 2, PSF)


def measured(seen, values=VALUES, job=None):
    dark = np.zeros(seen.grid.shape)
    fit = BandFit(dark, seen.grid, dark, dark, 1.0, dark)
    return magnitude(lens_flux_draws(seen, values, fit, job), ZERO_POINT)


def test_a_larger_cut_out_gives_the_same_total_with_a_smaller_error():
    found = [measured(observed(sersic(side, TRUE, 1.5, 4.5))) for side in (50, 80, 160)]
    assert all(abs(own.mean() - TRUE) < 1.5 * own.std() for own in found)
    assert found[0].std() > found[1].std() > found[2].std() and found[2].std() < 0.06


def test_a_bulge_in_a_flat_disc_has_its_total_whatever_the_sky():
    seen = observed(sersic(110, 19.5, 0.4, 3, e1=0.0) + sersic(110, 18.8, 1.8, 1, e1=0.35))
    plain, raised = measured(seen), measured(replace(seen, image=seen.image + 30 * NOISE))
    assert plain.mean() == pytest.approx(-2.5 * np.log10(10**-7.8 + 10**-7.52), abs=0.04)
    assert raised.mean() == pytest.approx(plain.mean(), abs=0.2 * plain.std())


def test_a_neighbour_cosmic_rays_and_a_blank_strip_beyond_the_mask_do_not_count():
    other = sersic(130, TRUE + 1, 0.5, 3, center_x=3.0, center_y=2.0)
    seen = observed(sersic(130, TRUE, 1.2, 3) + other)
    image = seen.image + 5 * NOISE
    image[20:100:9, 30] += 400
    image[:25] = 0
    found = measured(replace(seen, image=image))
    assert abs(found.mean() - TRUE) < 2 * found.std() < 0.15


def test_a_profile_that_the_job_fixes_counts_unless_it_is_wrong():
    def under(radius, index):
        light = Component("SERSIC", {"R_sersic": radius, "n_sersic": index, **CENTRE})
        return measured(seen, job=Job((Band(seen),), (), (light,)))

    seen = observed(sersic(50, TRUE, 1.5, 3))
    right, wrong, fitted = under(1.5, 3.0), under(0.5, 1.0), under(1.5, Free(3.0, 1, 6))
    assert np.median(right) == pytest.approx(TRUE, abs=0.03) and right.std() < fitted.std() / 2
    assert wrong.mean() == pytest.approx(fitted.mean(), abs=0.3 * fitted.std())


def test_there_is_no_magnitude_without_a_galaxy():
    assert not measured(observed(np.zeros((60, 60)))).size
    sky_alone = replace(VALUES, lens_light=(ComponentValues("lens_light0", "UNIFORM", {}),))
    assert not measured(observed(sersic(60, TRUE, 1, 4)), sky_alone).size


def test_the_errors_hold_under_arcs():
    misses, errors = [], []
    for mock in (galaxy_mock(index, 77, (4, 8)) for index in range(4)):
        shape = {key: mock.galaxy[0][key] for key in ("center_x", "center_y", "e1", "e2")}
        job = job_from_arrays(
            mock.image,
            mock.psf,
            noise_map=mock.noise,
            pixel_scale=mock.pixel_scale,
            region=[{"shape": "circle", "center": [0, 0], "radius": 1.7 * mock.mass[0]["theta_E"]}],
            psf_error=False,
            multipoles=False,
            mass=[{"profile": "SIE", **mock.mass[0]}, {"profile": "SHEAR", **mock.mass[1]}],
            lens_light=[{"profile": "GALAXY", **shape}],
        )
        values, fit = ParameterSpace(job).values(np.empty(0), "data0"), reconstruct_source(job, 1)
        found = magnitude(lens_flux_draws(job.observation, values, fit), ZERO_POINT)
        misses.append(found.mean() - mock.magnitude)
        errors.append(found.std())
    assert np.mean(np.square(np.divide(misses, errors))) < 1.4**2 and np.median(errors) < 0.15
