"""A curved valley: its coordinates, its floor, and the errors along it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from slit_hpc import InputError, Posterior
from slit_hpc.fit import laplace, rounds
from slit_hpc.fit.newton import minimise
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.components import Component, Free
from slit_hpc.model.job_tables import SearchRecord, SourceSettings
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.sampling import pilot
from slit_hpc.simulation.suite import make_mock
from tests.run_helpers import tiny_job

KNOTS = np.linspace(-5, 5, 7)
PARABOLA = Valley(np.array(0), KNOTS, np.outer(KNOTS**2, [0, 4, 0]))


def ring_job():
    shapes = {"configuration": "ring", "source": "compact", "lens": "EPL"}
    mock = make_mock(
        5, 1, camera="ir", theta_e=0.8, pixels=32, snr=120, source_radius=0.05, **shapes
    )
    centre = {k: v for k, v in mock.truth.parameters.items() if "center" in k}
    job = mock.job.with_values(mock.truth.parameters).with_parameters(
        centre | {"mass0.gamma": Free(2.0, 1.3, 2.7)}
    )
    return replace(job, search=SearchRecord(0.8, 1000.0))


@pytest.fixture(scope="module")
def ring():
    return Posterior(ring_job(), 2)


def test_gradients_are_those_of_the_straight_coordinates():
    rng = np.random.default_rng(0)
    for point in rng.uniform(-8, 8, (10, 3)):  # some lie beyond the knots
        slope, theta = rng.normal(size=3), PARABOLA.bent(point)
        assert_allclose(PARABOLA.straightened(theta), point, atol=1e-12)
        jacobian = (PARABOLA.bent(point + 1e-6 * np.eye(3)) - theta) / 1e-6
        assert_allclose(PARABOLA.pulled_back(slope, theta), jacobian @ slope, atol=1e-4)
        shift = rng.normal(size=3)
        assert_allclose(PARABOLA.moved(theta).bent(shift), PARABOLA.bent(point + shift) - theta)


def test_the_errors_follow_a_valley_that_is_too_thin_to_find_by_chance():
    """x is a unit Gaussian and y one about 4 x², so that ⟨y²⟩ = 1 + 48."""
    job = tiny_job()
    space = ParameterSpace(job.with_parameters({n: Free(0, -999, 999) for n in job.free()}))

    def density(theta):
        x, y, z = theta
        return -(x**2 + (y - 4 * x**2) ** 2 + z**2) / 2

    found, doubt = laplace.covariance(density, space, np.zeros(3), np.eye(3), valley=PARABOLA)
    assert not doubt
    assert_allclose(np.sqrt(np.diag(found)), [1, 7, 1], rtol=0.2)


@pytest.mark.slow
def test_a_ring_has_a_floor_far_below_the_tangent_of_its_slope(ring):
    valley, axes = ring.pilot.adjustment.valley, np.linalg.inv(ring.pilot.adjustment.whitener)
    assert ring.names[valley.leader] == "mass0.gamma"
    tangent = axes.T @ axes[:, valley.leader]
    step = -0.3 * tangent / tangent[valley.leader]
    on_floor, on_tangent = ring(ring.start + valley.bent(step)), ring(ring.start + step)
    assert on_floor - 5 > on_tangent > -np.inf


@pytest.mark.slow
def test_the_valley_is_stored_and_checked(ring):
    arrays, theta = ring.pilot.to_arrays(), ring.start + 0.003
    assert Posterior(ring.job, 1, PilotState.from_arrays(arrays))(theta) == ring(theta)
    arrays["adjustment.valley.knots"] = arrays["adjustment.valley.knots"][::-1]
    with pytest.raises(InputError, match="damaged"):
        Posterior(ring.job, 1, PilotState.from_arrays(arrays))


def analytic_ring_job():
    shape = {"R_sersic": Free(0.05, 0.005, 0.3), "n_sersic": 1.0}
    shape |= {key: Free(0, -0.3, 0.3) for key in ("center_x", "center_y")}
    source = {"source_light": (Component("SERSIC", shape),)}
    return replace(ring_job(), source=SourceSettings(solver="analytic"), **source)


def test_an_analytic_fit_that_is_still_descending_says_so(monkeypatch, caplog):
    monkeypatch.setattr(pilot, "descend_to_mode", lambda job, *_: ParameterSpace(job).start)
    monkeypatch.setattr(rounds, "minimise", partial(minimise, steps=1, reach=0.01))
    Posterior(analytic_ring_job(), 2)
    assert "had not settled" in caplog.text


def test_an_analytic_sources_draws_follow_the_valley_too(monkeypatch, caplog):
    given, covariance = [], laplace.covariance

    def watched(log_posterior, space, best, hessian, *, valley, **_):
        tangent = np.linalg.inv(hessian)[valley.leader]
        step = (1.8 - best[valley.leader]) * tangent / tangent[valley.leader]
        given.extend(log_posterior(best + shift) for shift in (valley.bent(step), step))
        return covariance(log_posterior, space, best, hessian, valley=valley, brief=True)

    monkeypatch.setattr(laplace, "covariance", watched)
    Posterior(analytic_ring_job(), 2)
    assert "had not settled" not in caplog.text
    on_floor, on_tangent = given
    assert on_floor - 1.5 > on_tangent > -np.inf
