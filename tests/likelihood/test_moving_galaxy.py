"""A GALAXY is at one place on the sky, so its light moves with an image's offset."""

from dataclasses import replace

import numpy as np
import pytest
from lenstronomy.LightModel.light_model import LightModel

from slit_hpc import Posterior
from slit_hpc.fit.light.galaxy_fluxes import fit_fluxes
from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.model.components import Component, Free
from slit_hpc.profiles.galaxy import GALAXY, SETS
from slit_hpc.simulation.render import photograph
from tests.band_helpers import SHIFT, lens_mock, two_bands

SHAPE = {"center_x": 0.02, "center_y": -0.01, "e1": 0.1, "e2": -0.05}


def with_galaxy(brightness, gain=1.0):
    """Two bands, of which the second lies `SHIFT` from where the job says."""
    job, bands, model = two_bands(gain), [], LightModel(["SERSIC_ELLIPSE"])
    level = brightness * np.median(job.observation.noise)
    part = {"amp": level, "R_sersic": 0.6, "n_sersic": 3, **SHAPE}
    for band, shift in zip(job.images, ((0, 0), SHIFT), strict=True):
        observation = band.observation
        light = photograph(
            lambda x, y: model.surface_brightness(x, y, [part]),
            observation.grid.shifted(shift),
            observation.psf,
        )
        bands.append(
            replace(band, observation=replace(observation, image=observation.image + light))
        )
    shapes = {f"{e}{ending}": SHAPE[e] for ending in SETS for e in ("e1", "e2")}
    galaxy = Component("GALAXY", {**GALAXY.defaults, **SHAPE, **shapes})
    return replace(job.with_bands(bands), lens_light=(galaxy,), search=lens_mock().job.search)


@pytest.mark.parametrize(
    ("brightness", "gain", "start"), [(5, 1, 0.0), (5, 1, -0.3), (0.7, 2, 0.0), (5, 0, 0.3)]
)
def test_the_galaxy_is_found_where_the_offset_puts_it(brightness, gain, start):
    job = with_galaxy(brightness, gain).with_parameters({"data1.offset_x": Free(start, -0.5, 0.5)})
    first, second = (fit_fluxes(job, exposure) for exposure in exposures_of(job))
    near = 0.015 if brightness > gain else 0.025  # a quarter of a pixel, under brighter arcs
    assert "offset" not in first and second["offset"] == pytest.approx(SHIFT, abs=near)


@pytest.mark.slow
def test_it_fits_in_both_bands_and_measures_the_offset_of_one_without_arcs():
    job = with_galaxy(5, gain=0)
    posterior = Posterior(
        job.with_parameters({"mass0.e1": lens_mock().truth.parameters["mass0.e1"]}), 1
    )
    assert posterior.reconstruct().each[1].chi2_nu < 1.1
    sd = np.sqrt(posterior.covariance.diagonal())[-2:]
    assert posterior.start[-2:] == pytest.approx(SHIFT, abs=0.015) and (sd < 0.03).all()
