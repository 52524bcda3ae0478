"""The determinant, the adjustment and the errors, against dense algebra and known densities."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from slit_hpc import InputError, Posterior
from slit_hpc.fit import laplace
from slit_hpc.fit.objective import Objective, error_axes
from slit_hpc.fit.weight_corrections import determinant_tilt, sandwich
from slit_hpc.inversion.determinant import Determinant
from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.likelihood.adjustment import Adjustment
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.likelihood.valley import Valley
from slit_hpc.model.components import Free
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.results.grading.grade import fit_findings
from slit_hpc.simulation.suite import make_mock
from tests.run_helpers import tiny_job

SLOPE = "mass0.gamma"
SHAPES = {"configuration": "ring", "source": "compact"}


@pytest.fixture(scope="module")
def faint():
    mock = make_mock(0, camera="ir", theta_e=0.8, pixels=32, lens="EPL", snr=80, **SHAPES)
    job = mock.job.with_parameters(mock.truth.parameters | {SLOPE: Free(1.7, 1.4, 2.6)})
    job = job.with_parameters({"mass0.theta_E": Free(0.8, 0.7, 0.9)})
    return Posterior(job.with_observation(replace(job.observation, effective_psf=None)), 1)


def dense(posterior, theta):
    """½ ln det M, and E."""
    problem = posterior.linear_problem(theta)
    unit = np.eye(problem.operator.shape[1])
    design = problem.operator @ unit
    matrix, pull = design.T @ design + problem.prior @ unit, design.T @ problem.data
    cost = (problem.data @ problem.data - pull @ np.linalg.solve(matrix, pull)) / 2
    return np.linalg.slogdet(matrix)[1] / 2, cost, problem


def test_the_draws_give_the_slope_of_the_dense_determinant(faint):
    model = FrozenPosterior(faint.job, exposures_of(faint.job), faint.pilot).model
    system = model.system(faint.start)
    solver = solver_of(faint.job.source).penalties(faint.pilot.solver, system)
    determinant, adjustment = Determinant(solver, system, 400), faint.pilot.adjustment
    exact, drawn = [], []
    for axis in np.linalg.inv(adjustment.whitener):
        high, low = faint.start + axis, faint.start - axis
        exact.append((dense(faint, high)[0] - dense(faint, low)[0]) / 2)
        drawn.append((determinant(model.system(high)) - determinant(model.system(low))) / 2)
    assert np.abs(exact).max() > 0.1
    assert_allclose(drawn, exact, atol=0.04)
    hessian = adjustment.whitener @ adjustment.whitener.T
    tilt = determinant_tilt(Objective(model, solver, 0.01), faint.start, hessian)
    assert_allclose(error_axes(hessian) @ tilt.slope, exact, atol=0.25)  # from a few draws


def test_a_bound_beside_the_lens_leaves_the_determinant_its_slope(faint):
    hessian, slope, found = np.linalg.inv(faint.covariance), faint.start[1], []
    for limits in (1.4, 2.6), (1.4, slope), (slope, 2.6):
        job = faint.job.with_parameters({SLOPE: Free(slope, *limits)})
        model = FrozenPosterior(job, exposures_of(job), faint.pilot).model
        solver = solver_of(job.source).penalties(faint.pilot.solver, model.system(faint.start))
        tilt = determinant_tilt(Objective(model, solver, 0.01), faint.start, hessian)
        found.append(error_axes(hessian) @ tilt.slope)
    assert_allclose(found[1:], [found[0]] * 2, atol=0.1)


def test_the_likelihood_is_the_adjusted_dense_minimum(faint):
    theta = faint.start + 1.5 * np.sqrt(np.diag(faint.covariance)) * [1, -1]
    _, cost, problem = dense(faint, theta)
    assert 0.1 <= problem.scale < 0.99
    expected = faint.space.log_prior(theta) - problem.offset - problem.scale * cost
    assert faint.evaluate(theta, tolerance=1e-6) == pytest.approx(expected, abs=0.01)


def test_a_lens_that_leaves_the_frame_pays_its_determinant(faint):
    """Without that, two lenses of SLACS drift to centres 0.3″ off their galaxies."""
    arrays = faint.pilot.to_arrays()
    job = faint.job.with_parameters({"mass0.theta_E": Free(0.8, 0.3, 0.9)})
    new = Posterior(job, 1, PilotState.from_arrays(arrays))
    uncharged = Posterior(job, 1, replace(faint.pilot, least_match=0.0, reach=0.0))
    sd, far = np.sqrt(np.diag(faint.covariance)), np.array([0.76, 1.4])
    assert new(faint.start + sd) == uncharged(faint.start + sd)
    assert 0 < uncharged(faint.start + 2 * sd) - new(faint.start + 2 * sd) < 0.1
    (at_pilot, _, _), (there, cost, problem) = dense(new, faint.start), dense(new, far)
    charged = faint.pilot.adjustment.tilt_at(far - faint.start)
    assert uncharged(far) - new(far) + charged >= there - at_pilot > 3
    expected = new.space.log_prior(far) - problem.offset - problem.scale * cost
    assert new.evaluate(far, tolerance=1e-6) == pytest.approx(expected, abs=0.1)


def test_a_lens_far_from_the_pilot_pays_though_its_rays_match(faint):
    """Without that, J0841+3824 drifts to a shear of 0.2."""
    arrays = faint.pilot.to_arrays() | {"least_match": np.array(0.0)}
    new = Posterior(faint.job, 1, PilotState.from_arrays(arrays))
    uncharged = Posterior(faint.job, 1, replace(new.pilot, reach=0.0))
    adjustment, at_pilot = faint.pilot.adjustment, dense(new, faint.start)[0]
    rng, ratios = np.random.default_rng(0), []
    for theta in rng.multivariate_normal(faint.start, 4 * faint.covariance, 5):
        assert new(theta) == uncharged(theta) > -np.inf
    for theta in rng.uniform([0.7, 1.4], [0.9, 2.6], (10, 2)):
        if adjustment.distance_over_edge(shift := theta - faint.start) > 2 * faint.pilot.reach:
            unpaid = dense(new, theta)[0] - at_pilot - adjustment.tilt_at(shift)
            ratios.append((uncharged(theta) - new(theta)) / unpaid)
    assert min(ratios) > 0.3
    assert np.median(ratios) == pytest.approx(1, abs=0.3)


def test_the_fit_does_not_depend_on_its_start(faint):
    other = Posterior(faint.job.with_values({SLOPE: 2.3}), 1)
    sd = np.sqrt(np.diag(faint.covariance))
    assert np.abs((other.start - faint.start) / sd).max() < 0.3
    assert_allclose(np.sqrt(np.diag(other.covariance)), sd, rtol=0.2)


def test_the_adjustment_is_stored_and_checked(faint):
    arrays, theta = faint.pilot.to_arrays(), faint.start + 0.01
    assert Posterior(faint.job, 1, PilotState.from_arrays(arrays))(theta) == faint(theta)
    arrays["adjustment.relaxed"] = -arrays["adjustment.relaxed"]
    with pytest.raises(InputError, match="damaged"):
        Posterior(faint.job, 1, PilotState.from_arrays(arrays))


def test_a_quadratic_takes_the_relaxed_curvature_and_far_lenses_gain_nothing():
    frozen, relaxed = np.array([[1.2, 0.3], [0.3, 0.9]]), np.array([[0.5, -0.1], [-0.1, 0.7]])
    slope, tilt, whitener = np.array([0.8, -0.3]), np.array([-0.6, 0.5]), np.diag([10.0, 50.0])
    adjustment = Adjustment(
        whitener, np.array(700.0), slope, tilt, frozen, relaxed, Valley.straight(2)
    )
    for z in np.random.default_rng(0).normal(size=(20, 2)):
        offset, scale = adjustment.offset_and_scale(z / np.diag(whitener))
        found = offset + scale * (700 + slope @ z + z @ frozen @ z / 2)
        assert found == pytest.approx(700 + (slope + tilt) @ z + z @ relaxed @ z / 2)
        near, far = (adjustment.offset_and_scale(k * z) for k in (1e2, 1e6))
        assert near == pytest.approx(far)


def test_the_errors_follow_a_curved_valley():
    """x is a unit Gaussian and y one about x² / 2, so that ⟨y²⟩ = 1 + 3 / 4."""
    job = tiny_job()
    space = ParameterSpace(job.with_parameters({n: Free(0, -99, 99) for n in job.free()}))

    def density(theta):
        x, y, z = theta
        return -(x**2 + (y - x**2 / 2) ** 2 + z**2) / 2

    found, doubt = laplace.covariance(density, space, np.zeros(3), np.eye(3))
    assert not doubt
    assert_allclose(found, np.diag([1, 1.75, 1]), atol=0.3)


@pytest.mark.slow
def test_a_source_far_below_its_pixels_lowers_the_grade():
    sharp = {"snr": 400, "source_radius": 0.02, **SHAPES}
    mock = make_mock(0, camera="ir", theta_e=0.8, pixels=32, lens="EPL", **sharp)
    job = mock.job.with_parameters(mock.truth.parameters | {SLOPE: Free(2.0, 1.4, 2.6)})
    assert "coarse_source" in [finding.kind for finding in fit_findings(Posterior(job, 1))]


def test_the_precision_is_that_of_fits_which_a_weaker_curvature_pulls_back():
    frozen, relearnt = np.array([[1.2, 0.3], [0.3, 0.9]]), np.array([[0.7, 0.0], [0.0, 0.6]])
    gradients = np.random.default_rng(0).multivariate_normal([0, 0], frozen, 40_000)
    scatter = np.cov(np.linalg.solve(relearnt, gradients.T))
    assert np.linalg.inv(sandwich(frozen, relearnt)) == pytest.approx(scatter, rel=0.05)
    assert sandwich(frozen, 3 * frozen) == pytest.approx(frozen)
    assert sandwich(frozen, -frozen) == pytest.approx(0.1 * frozen)
