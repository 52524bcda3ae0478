"""A lens galaxy of concentric Gaussians: their prior, and the base under pixelated light."""

from dataclasses import replace

import numpy as np
import pytest

from slit_hpc import InputError, Posterior
from slit_hpc.fit.adaptation import adapt
from slit_hpc.fit.light.galaxy_shape import Galaxy
from slit_hpc.fit.light.smooth_base import fit_smooth_light
from slit_hpc.inversion.exposure import Exposure, exposures_of
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.likelihood.galaxy_base import BASE, base_in, without_smooth_light
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.components import Component, Free
from slit_hpc.profiles.galaxy import GALAXY
from slit_hpc.sampling import pilot
from slit_hpc.simulation.suite import make_mock
from tests.band_helpers import named

MOCK = make_mock(
    0, camera="ir", theta_e=0.8, pixels=32, configuration="ring", source="smooth", lens_light=True
)
TRUE = MOCK.truth.parameters
SHAPE = {key: TRUE[f"lens_light0.{key}"] for key in ("e1", "e2", "center_x", "center_y")}
STARLETS = Component("STARLETS", {}, {"n_scales": 4})


def with_light(light):
    job = replace(MOCK.job.with_values(TRUE), lens_light=(light,))
    return job, exposures_of(job), np.array([TRUE[name] for name in job.free()])


def gaussians():
    widths = {"sigma_min": 0.01, "sigma_max": 4.0}
    return with_light(Component("MULTI_GAUSSIAN_ELLIPSE", widths | SHAPE, {"n_gaussians": 15}))


def test_the_prior_lets_them_fit_the_galaxy_but_not_draw_a_ring():
    job, exposures, theta = gaussians()
    model = adapt(job, exposures, theta, 2, searching=True)[0]
    free = ForwardModel(
        job, exposures, {"data0": replace(model.layouts["data0"], amplitude_priors={})}
    )
    galaxy, arcs = (
        v[exposures[0].window] for v in (MOCK.truth.lens_light, MOCK.truth.lensed_source)
    )
    with_prior, without = (m.system(theta).rows[0] for m in (model, free))
    assert np.square(with_prior.whiten(galaxy)).sum() < 30  # with the prior's own 15 rows
    assert np.square(with_prior.whiten(arcs)).sum() > 1.5 * np.square(without.whiten(arcs)).sum()


def test_the_prior_is_stored_and_is_part_of_the_dense_problem():
    job, exposures, theta = gaussians()
    arrays = pilot.without_fit(job, exposures, 1).to_arrays()
    posterior = Posterior(job, 1, PilotState.from_arrays(arrays))
    problem = posterior.linear_problem(theta)
    eye = np.eye(problem.operator.shape[1])
    design, prior = problem.operator @ eye, problem.prior @ eye
    x = np.linalg.solve(design.T @ design + prior, design.T @ problem.data)
    cost = (np.sum((problem.data - design @ x) ** 2) + x @ prior @ x) / 2
    expected = posterior.space.log_prior(theta) - posterior.evaluate(theta, tolerance=1e-6)
    assert cost == pytest.approx(expected, abs=0.1)
    name = "data0.amplitude_priors.lens_light0"
    assert np.square(arrays[name] @ problem.split(x)["lens_light0"]).sum() > 1
    with pytest.raises(InputError, match="damaged"):
        Posterior(job, 1, PilotState.from_arrays(arrays | {name: arrays[name][1:]}))(theta)


def base_of(fluxes):
    return dict(zip(GALAXY.defaults, fluxes[BASE], strict=True))


def test_the_base_under_starlets_takes_the_galaxys_own_shape():
    job, observation = with_light(STARLETS)[0], MOCK.job.observation
    # The mock's galaxy ends at the frame, so the PSF darkens the pixels beside it.
    inside = np.pad(np.ones((24, 24), bool), 4)
    exposure = Exposure(replace(observation, mask=observation.mask & inside))
    fluxes = fit_smooth_light(job, exposure, MOCK.truth.lensed_source[exposure.window])
    base = Galaxy(base_of(fluxes), fluxes["lens_light0"], 0.0, (0.0, 0.0))
    assert base.ellipticity(0.8) == pytest.approx((SHAPE["e1"], SHAPE["e2"]), abs=0.015)
    assert base.centre == pytest.approx((SHAPE["center_x"], SHAPE["center_y"]), abs=0.03 * 0.08)


def test_the_base_is_stored_and_leaves_a_ring_to_the_source():
    job, exposures, theta = with_light(STARLETS)
    state = PilotState.from_arrays(pilot.without_fit(job, exposures, 2).to_arrays())
    found, mask = Posterior(job, 2, state).reconstruct(theta), job.observation.mask
    assert BASE in state.fluxes["data0"] and BASE not in found.amplitudes
    arcs = MOCK.truth.lensed_source[mask].sum()
    assert found.lensed_source[mask].sum() == pytest.approx(arcs, rel=0.1)


def test_a_galaxy_that_the_job_describes_gets_no_base():
    job, (exposure,), _ = with_light(STARLETS)
    (sersic,), stated = MOCK.job.with_values(TRUE).lens_light, {**GALAXY.defaults, **SHAPE}
    satellite = replace(sersic, parameters={**sersic.parameters, "center_x": 1.1})
    for light, has_base in (sersic, False), (Component("GALAXY", stated), False), (satellite, True):
        fluxes = fit_smooth_light(replace(job, lens_light=(light, STARLETS)), exposure)
        assert (BASE in fluxes) == has_base


def test_the_base_stays_on_its_pixels_whatever_the_bands_offset():
    job, _, _ = with_light(STARLETS)
    offset = Free(0.3, prior="gaussian", mean=0.3, sd=0.2)
    job = named(job, job.observation, job.observation, offset_x=offset, offset_y=offset)
    first, second = (
        without_smooth_light(job, e, fit_smooth_light(job, e)) for e in exposures_of(job)
    )
    assert base_in(first).any() and np.array_equal(base_in(first), base_in(second))
    assert second.fixed_light.motion is None


@pytest.mark.parametrize("hole", [0, 5])
def test_a_bright_image_beside_the_galaxy_does_not_take_the_base(hole):
    observation = make_mock(0, camera="ir", theta_e=0.8, pixels=72).job.observation
    row, column = np.indices(observation.image.shape)
    galaxy = 30 * np.exp(-(radius := np.hypot(row - 35, column - 37)) / 7)
    spot = 100 * np.exp(-(np.hypot(row - 38, column - 27) ** 2) / 4)
    image, mask = (galaxy + spot) * (radius >= hole), radius >= hole
    exposure = Exposure(replace(observation, image=image, noise=np.ones(row.shape), mask=mask))
    base = base_of(fit_smooth_light(with_light(STARLETS)[0], exposure))
    found = exposure.grid.to_pixel(base["center_x"], base["center_y"])
    assert found == pytest.approx((37, 35), abs=0.3)
