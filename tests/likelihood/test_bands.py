"""Several images under one mass model."""

import pickle
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, cg

from slit_hpc import Posterior, reconstruct_source
from slit_hpc.fit.adaptation import adapt
from slit_hpc.fit.light.fixed import coarser
from slit_hpc.inversion import band_by_band
from slit_hpc.inversion.band_by_band import BandByBand
from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.io.chain_store.stage_checkpoints import StageCheckpoints
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.job_tables import Multipoles
from slit_hpc.model.observation import EffectivePsf
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.sampling.posterior import fitted_over
from tests.band_helpers import SHIFT, lens_mock, named, two_bands


@pytest.fixture(scope="module")
def single():
    posterior = Posterior(lens_mock().job, 2)
    return Posterior(posterior.job, 2, replace(posterior.pilot, adjustment=None))


@pytest.fixture(scope="module")
def joint():
    return Posterior(replace(two_bands(), multipoles=Multipoles()), 2)


def errors(posterior):
    return np.sqrt(np.diag(posterior.covariance))


def turned(observation):
    """By a quarter turn of its pixels, on the same sky."""
    arrays = {
        k: np.rot90(getattr(observation, k)).copy() for k in ("image", "noise", "mask", "psf")
    }
    grid = replace(observation.grid, matrix=observation.grid.matrix @ [[0, -1], [1, 0]])
    fine = EffectivePsf(np.rot90(observation.effective_psf.values).copy())
    return replace(observation, grid=grid, effective_psf=fine, **arrays)


def with_copy(single, turn):
    """The posterior of its image twice, under a copy of its pilot state."""
    observation, arrays = single.job.observation, single.pilot.to_arrays()
    for name, value in list(arrays.items()):
        if name.startswith("data0."):
            is_turned = turn and name.endswith((".rays", ".frame_weight"))
            arrays[name.replace("data0", "data1")] = np.rot90(value).copy() if is_turned else value
        elif name.startswith("solver.source."):
            del arrays[name]
            arrays |= {name.replace("source", f"data{i}.source"): value for i in (0, 1)}
    pilot = PilotState.from_arrays(arrays | {"exposures": np.array(["data0", "data1"])})
    job = named(single.job, observation, turned(observation) if turn else observation)
    assert pilot.suits(job)
    return Posterior(job, 2, pilot)


def test_a_band_given_twice_doubles_the_cost_however_it_is_turned(single):
    twice, with_turned = with_copy(single, False), with_copy(single, True)
    for step in ([0, 0, 0], [2, -1, 1], [-3, 2, 3]):
        theta = single.start + errors(single) * step
        one, two, other = (
            p.space.log_prior(theta) - p.evaluate(theta, tolerance=1e-5)
            for p in (single, twice, with_turned)
        )
        assert one > 300 and two == pytest.approx(2 * one, abs=0.01)
        assert other == pytest.approx(two, abs=0.01)


@pytest.mark.slow
def test_two_halves_that_share_a_source_have_the_errors_of_their_sum(single):
    observation = single.job.observation
    extra = observation.noise * np.random.default_rng(3).normal(size=observation.grid.shape)
    halves = (
        replace(observation, image=observation.image + s * extra, noise=observation.noise * 2**0.5)
        for s in (1, -1)
    )
    both = Posterior(named(single.job, *halves, same_source_as="b0"), 2)
    np.testing.assert_allclose(errors(both), errors(single), rtol=0.1)
    assert np.abs((both.start - single.start) / errors(single)).max() < 0.5
    first, second = both.reconstruct().each
    np.testing.assert_array_equal(first.source, second.source)


def test_a_turned_and_shifted_band_is_placed_and_fitted(joint):
    truth = {**lens_mock().truth.parameters, "data1.offset_x": SHIFT[0], "data1.offset_y": SHIFT[1]}
    assert np.abs((joint.start - [truth[n] for n in joint.names]) / errors(joint)).max() < 3.5
    assert errors(joint)[-2:].max() < 0.01
    fit = joint.reconstruct()
    assert list(fit.bands) == ["b0", "b1"] and fit.bands["b1"].offset == tuple(joint.start[-2:])
    assert all(0.8 < band.chi2_nu < 1.15 for band in fit.each)


def test_shared_multipoles_give_the_cost_that_scipy_finds(joint):
    problem, theta = joint.linear_problem(), joint.start
    a, size = problem.operator, problem.operator.shape[1]
    normal = LinearOperator((size, size), lambda x: a.T @ (a @ x) + problem.prior @ x)
    x, _ = cg(normal, a.T @ problem.data, rtol=1e-7, maxiter=3000)
    cost = (np.square(problem.data - a @ x).sum() + x @ (problem.prior @ x)) / 2
    assert set(problem.shapes) == {"source", "data1.source"} and len(joint.pilot.shared) == 2
    ours = joint.space.log_prior(theta) - joint.evaluate(theta, tolerance=1e-4)
    assert ours == pytest.approx(cost, abs=0.05)


def test_a_faint_band_that_borrows_structure_has_a_truer_source():
    mock, misses = lens_mock(), []
    true = {**mock.truth.parameters, "data1.offset_x": SHIFT[0], "data1.offset_y": SHIFT[1]}
    for lender in "", "b0":
        job = two_bands(0.08, structure_from=lender)
        fit = reconstruct_source(job.with_values({k: true[k] for k in job.free()}), 2).bands["b1"]
        source = 0.08 * mock.truth.source(*fit.source_grid.coordinates())
        misses.append(np.linalg.norm(fit.source - source) / np.linalg.norm(source))
    assert misses[1] < 0.9 * misses[0]


@pytest.mark.slow
def test_a_pilot_whose_tasks_travel_or_that_resumes_is_the_same_bit_for_bit(joint, tmp_path):
    sent = []

    def spread(function):
        sent.append(copy := pickle.loads(pickle.dumps(function)))
        return lambda tasks: [copy(task) for task in reversed(tasks)][::-1]

    counts = []
    for _ in "first", "resumed":
        stages = StageCheckpoints(tmp_path / "rpix2.h5", joint.job, nullcontext)
        arrays = fitted_over(spread, stages, joint.job, joint.r_pix).pilot.to_arrays()
        np.testing.assert_equal(arrays, joint.pilot.to_arrays())
        counts.append(len(sent))
    assert counts[0] >= 2 and counts[1] == counts[0] + 1  # only the draws for the errors are left


@pytest.mark.parametrize(("sigmas", "tolerance", "is_joint"), [(1, 0.4, False), (30, 1e-3, True)])
def test_band_by_band_finds_the_joint_minimum(joint, monkeypatch, sigmas, tolerance, is_joint):
    model = FrozenPosterior(joint.job, exposures_of(joint.job, np.float64), joint.pilot).model
    reference = model.system(joint.start)
    solver = solver_of(joint.job.source).penalties(joint.pilot.solver, reference)
    start = solver.pack(solver.solve(reference).unknowns)
    draw = np.random.default_rng(0).multivariate_normal(0 * joint.start, joint.covariance)
    system = model.system(joint.start + sigmas * draw)
    expected = solver.solve(system, start, 1e-5).cost
    monkeypatch.setattr(solver, "minimise", finish := Mock(wraps=solver.minimise))
    found = BandByBand(solver, reference).cost(system, start, tolerance)
    assert found == pytest.approx(expected, abs=tolerance) and finish.called == is_joint


def test_band_by_band_counts_what_the_shared_amplitudes_have_still_to_gain(joint, monkeypatch):
    model = FrozenPosterior(joint.job, exposures_of(joint.job, np.float64), joint.pilot).model
    system = model.system(joint.start)
    solver = solver_of(joint.job.source).penalties(joint.pilot.solver, system)
    best = solver.solve(system, tolerance=1e-5)
    x = solver.pack(best.unknowns)
    held = system.shared_amplitudes(best.unknowns) - system.exposure.shared.mean + 1
    monkeypatch.setattr(band_by_band, "_amplitudes", lambda *_: held)  # each costs at least ½
    monkeypatch.setattr(band_by_band, "_MOST_LEFT", 1e9)
    found = BandByBand(solver, system).cost(system, x, 1e-3)
    assert held.size >= 4 and found == pytest.approx(best.cost, abs=0.1)


def test_binned_bands_keep_a_source_each():
    job = two_bands()
    binned = tuple(coarser(job, exposure, 2) for exposure in exposures_of(job))
    theta = ParameterSpace(job).start
    blocks = adapt(job, binned, theta, 1, searching=True)[0].system(theta).blocks
    assert list(blocks) == ["data0.source", "data1.source"]
