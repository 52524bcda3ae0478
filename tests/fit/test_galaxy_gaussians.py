"""A lens galaxy of concentric Gaussians: their prior, and their place under pixelated light."""

from dataclasses import replace

import numpy as np
import pytest

from slit_hpc import InputError, Posterior
from slit_hpc.fit.adaptation import adapt
from slit_hpc.inversion.exposure import Exposure, exposures_of
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.likelihood.galaxy_base import base_shape
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.components import Component
from slit_hpc.sampling import pilot
from slit_hpc.simulation.suite import make_mock

MOCK = make_mock(
    0, camera="ir", theta_e=0.8, pixels=32, configuration="ring", source="smooth", lens_light=True
)
TRUE = MOCK.truth.parameters
SHAPE = {key: TRUE[f"lens_light0.{key}"] for key in ("e1", "e2", "center_x", "center_y")}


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


def test_the_base_under_starlets_takes_the_galaxys_own_shape():
    job, exposures, theta = with_light(Component("STARLETS", {}, {"n_scales": 4}))
    column, row = exposures[0].grid.to_pixel(SHAPE["center_x"], SHAPE["center_y"])
    e = np.array([SHAPE["e1"], SHAPE["e2"]])
    true = np.array([row, column, *(2 * e / (1 + e @ e))])
    found = adapt(job, exposures, theta, 2)[0].layouts["data0"].galaxy_shape
    assert np.abs(found - true).max() < 0.03 < np.abs(base_shape(exposures[0]) - true).max()


def test_a_bright_image_beside_the_galaxy_does_not_take_the_base():
    observation = make_mock(0, camera="ir", theta_e=0.8, pixels=72).job.observation
    row, column = np.indices(observation.image.shape)
    galaxy = 30 * np.exp(-np.hypot(row - 35, column - 37) / 7)
    spot = 100 * np.exp(-(np.hypot(row - 38, column - 27) ** 2) / 4)
    exposure = Exposure(
        replace(observation, image=galaxy + spot, noise=np.ones(row.shape), mask=row >= 0)
    )
    assert base_shape(exposure)[:2] == pytest.approx((35, 37), abs=0.3)
