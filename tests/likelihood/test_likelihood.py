"""The default likelihood, its gradient and its Laplace fit."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from slit_hpc import InputError, Posterior, SolveError
from slit_hpc.fit.adaptation import adapt
from slit_hpc.fit.objective import Objective
from slit_hpc.inversion import conjugate_gradients
from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.components import Component
from slit_hpc.simulation.suite import make_mock

SMALL = {"camera": "ir", "theta_e": 0.7, "pixels": 32, "source": "smooth", "lens": "SIE"}


def at_truth(**choices):
    mock = make_mock(0, 7, **{**SMALL, "configuration": "quad", "snr": 200, **choices})
    job = mock.job.with_values(mock.truth.parameters)
    return job, np.array([p.value for p in job.free().values()])


@pytest.fixture(scope="module")
def posterior():
    return Posterior(at_truth()[0], 2)


def draws(posterior, n, widths=1.0):
    rng = np.random.default_rng(0)
    return rng.multivariate_normal(posterior.start, widths**2 * posterior.covariance, n)


def test_the_gradient_is_that_of_the_solved_cost():
    job, theta = at_truth(lens="EPL", lens_light=True)
    model, adapted = adapt(job, exposures_of(job, np.float64), theta, 2)
    objective = Objective(model, adapted.solver, 1e-8)
    point = objective.at(theta, adapted.x)
    expansion = objective.expand(point)
    axes = np.linalg.cholesky(np.linalg.inv(expansion.hessian)).T
    costs = np.array(
        [[objective.at(theta + s * a, point.x).cost for s in (-0.3, 0.3)] for a in axes]
    )
    slopes = (costs[:, 1] - costs[:, 0]) / 0.6
    assert np.abs(slopes).max() > 0.5
    assert axes @ expansion.gradient == pytest.approx(slopes, abs=0.15)


def test_the_value_depends_on_theta_alone(posterior):
    points = draws(posterior, 5)
    values = [posterior(theta) for theta in points]
    stored = PilotState.from_arrays(posterior.pilot.to_arrays())
    for other in (
        posterior,
        pickle.loads(pickle.dumps(posterior)),
        Posterior(posterior.job, 2, stored),
    ):
        assert [other(theta) for theta in points[::-1]] == values[::-1]


def test_far_from_the_pilot_it_converges_or_says_so(posterior, monkeypatch):
    far = 0.9 * posterior.space.upper + 0.1 * posterior.space.lower
    assert posterior(far) < posterior(posterior.start) - 100
    assert posterior(far) == pytest.approx(posterior.evaluate(far, tolerance=1e-4), abs=1)
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 2)
    with pytest.raises(SolveError, match="did not converge"):
        posterior(far)


def test_the_laplace_fit_describes_the_objective(posterior):
    points = draws(posterior, 30)
    offsets = points - posterior.start
    expected = -np.sum(offsets @ np.linalg.inv(posterior.covariance) * offsets, axis=1) / 2
    found = np.array([posterior(theta) for theta in points]) - posterior(posterior.start)
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.25 * np.abs(expected).mean()


def test_a_mass_sheet_changes_the_source_and_not_the_likelihood():
    job, _ = at_truth()
    free = job.free()["mass0.theta_E"]
    sheet = Component(
        "CONVERGENCE", {"kappa": replace(free, value=0, min=-1, max=1), "ra_0": 0.0, "dec_0": 0.0}
    )
    job = replace(job, mass=(*job.mass, sheet))
    theta = np.array([p.value for p in job.free().values()])
    model, adapted = adapt(job, exposures_of(job, np.float64), theta, 2)
    scaled = theta * [0.8 if n.endswith(("theta_E", "gamma1", "gamma2")) else 1 for n in job.free()]
    scaled[-1] = 0.2
    before, after = model.at(theta), model.at(scaled)
    assert after.grids["data0"][0].pixel_scale == pytest.approx(
        0.8 * before.grids["data0"][0].pixel_scale
    )
    cost = adapted.solver.solve(after.system).cost
    assert cost == pytest.approx(adapted.cost, abs=0.05)


def test_bad_arguments(posterior):
    assert posterior(posterior.space.upper + 1) == -np.inf
    for theta in (posterior.start[:-1], posterior.start * np.nan):
        with pytest.raises(InputError, match="one number for each"):
            posterior(theta)
    with pytest.raises(InputError, match=r"r_pix = 0\.5"):
        Posterior(posterior.job, 0.5)
