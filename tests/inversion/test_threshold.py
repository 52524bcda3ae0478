from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy.io import fits

from slit_hpc.errors import SolveError
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.threshold.formulations import Analysis, Synthesis
from slit_hpc.inversion.threshold.iteration import Thresholding, reweighted, schedule
from slit_hpc.inversion.threshold.preparation import prepare
from slit_hpc.io.jobfile.reader import load_job
from slit_hpc.likelihood.forward import ForwardModel
from slit_hpc.likelihood.source_grid.layout import plan_fixed
from slit_hpc.model.components import Component
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.sampling.posterior import reconstruct
from slit_hpc.simulation.picture import sdr
from slit_hpc.simulation.suite import make_mock
from tests.plain import plain_starlet


def plain_shrink(values, limits, hard):
    size = np.abs(values)
    return values * (size > limits) if hard else np.sign(values) * np.maximum(size - limits, 0)


@cache
def mock(**choices):
    small = {"camera": "ir", "theta_e": 0.9, "pixels": 40, "lens": "SIE", "configuration": "quad"}
    return make_mock(0, **{**small, "snr": 400.0, **choices})


def true_job(mock, **settings):
    job = mock.job.with_values(mock.truth.parameters)
    return replace(job, source=replace(job.source, solver="threshold", **settings))


def forward_model(job, r_pix=2):
    exposure, theta = Exposure(job.observation), ParameterSpace(job).start
    layouts = {exposure.name: plan_fixed(job, exposure, theta, r_pix, 1)}
    return ForwardModel(job, (exposure,), layouts), theta


def dense_operator(system):
    """The whitened H F, a row for each image pixel."""
    pixels = np.eye(system.exposure.image.size, dtype=np.float32)
    return np.array([system.adjoint(pixel, "source") for pixel in pixels], float)


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("shape", [(9, 7), (20, 32), (23, 37)])
def test_analysis_steps_match_the_equations(shape, hard):
    rng = np.random.default_rng(0)
    curvature = rng.uniform(1, 2, shape).astype(np.float32)
    limits = rng.uniform(0, 0.1, (4, *shape)).astype(np.float32)
    iterate, current, ahead = Analysis(curvature, 0.9, 4, hard, 0.0), 0, 0
    for downhill in rng.normal(size=(3, *shape)).astype(np.float32):
        iterate.step(downhill, limits, 1.5, 0.4)
        moved = plain_starlet(ahead + 0.9 * downhill.astype(float) / curvature, 4)
        new = plain_shrink(moved, 1.5 * limits, hard).sum(axis=0).clip(min=0)
        current, ahead = new, new + 0.4 * (new - current)
    np.testing.assert_allclose(iterate.image(), current, atol=1e-5)
    np.testing.assert_allclose(iterate.ahead(), ahead, atol=1e-5)


@pytest.mark.parametrize("hard", [False, True])
def test_a_step_does_not_hide_nan(hard):
    ones = np.ones((20, 20), np.float32)
    iterate = Analysis(ones, 1.0, 3, hard, 0.0)
    iterate.step(ones * np.nan, np.ones((3, 20, 20), np.float32), 1.0, 0.0)
    assert np.isnan(iterate.image()).all()


def test_synthesis_reaches_the_minimum_of_its_objective():
    """Denoising: at the minimum, no correlation with the residual exceeds its threshold."""
    data = np.random.default_rng(0).normal(size=(18, 21)).astype(np.float32)
    ones = np.ones_like(data)
    iterate = Synthesis(ones, 0.5, 3, False, -np.inf)
    steps = 0.5 * np.array([1, 2, 2])[:, None, None]
    limits = (0.2 * steps * ones).astype(np.float32)
    for factor, momentum in schedule(1.0, 1000):
        iterate.step(data - iterate.ahead(), limits, factor, momentum)
    correlation = np.abs(plain_starlet((data - iterate.image()).astype(float), 3))
    assert correlation.max() == pytest.approx(0.2, abs=2e-3)


def test_the_threshold_falls_exponentially_and_is_then_held():
    factors = [factor for factor, _ in schedule(100.0, 20)]
    np.testing.assert_allclose(factors, [*np.geomspace(100, 1, 16), 1, 1, 1, 1])
    assert list(schedule(100.0, 1)) == [(1.0, 0.0)]


def test_reweighting_is_a_sigmoid_of_significance():
    rng = np.random.default_rng(0)
    iterate = Analysis(np.ones((20, 20), np.float32), 1.0, 3, False, 0.0)
    limits = rng.uniform(0.01, 0.3, (3, 20, 20)).astype(np.float32)
    iterate.step(rng.random((20, 20), np.float32), limits, 0.0, 0.0)
    expected = limits / (1 + np.exp(np.abs(plain_starlet(iterate.image(), 3)) / limits - 1))
    np.testing.assert_allclose(reweighted(iterate, limits), expected, atol=1e-6)


@pytest.mark.parametrize("noise", ["independent", "correlated"])
def test_the_step_and_the_noise_levels_match_a_dense_matrix(noise):
    job = true_job(mock(noise=noise, pixels=32), n_scales=4)
    model, theta = forward_model(job, 1.5)
    system = model.system(theta)
    state = prepare(system, job.source, None)
    operator = dense_operator(system)
    curvature = system.gathered(state["source.weight"]) + state["source.least_curvature"]
    scaled = (operator / np.sqrt(curvature)).reshape(len(operator), -1)
    assert 0.9 < state["source.step"] * np.linalg.eigvalsh(scaled @ scaled.T)[-1] <= 1

    steps = state["source.step"] * operator / curvature
    exact = np.sqrt(sum(plain_starlet(row, 4) ** 2 for row in steps))
    middle = np.s_[:, *(slice(n // 3, 2 * n // 3) for n in curvature.shape)]
    multiples = np.median(state["source.limits"][middle] / exact[middle], axis=(1, 2))
    np.testing.assert_allclose(multiples, [5, 3, 3, 0], rtol=0.3)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n_scales": 4},
        {"norm": "l0"},
        {"formulation": "synthesis", "rays": 2},
        {"formulation": "synthesis", "iterations": 200},
        {"interpolation": "nearest", "rays": 2},
    ],
    ids=str,
)
def test_each_option_fits_a_mock_to_the_noise(settings):
    """The pixels barely resolve this bright source: SLITronomy's χ²_ν is 3.8 and its SDR 2.9."""
    fit = reconstruct(true_job(mock(), **{"reweightings": 2, "iterations": 40, **settings}), 2)
    assert 0.75 < fit.chi2_nu < 1.35
    assert fit.source.min() == 0
    assert sdr(mock().true_source(2), Picture(fit.source, fit.source_grid)) > 4


def test_higher_thresholds_fit_less_and_reweighting_fits_more():
    options = (
        {"threshold": 10.0, "finest_threshold": 10.0, "reweightings": 0},
        {"reweightings": 0},
        {},
    )
    strict, once, twice = (reconstruct(true_job(mock(), **o), 2).chi2_nu for o in options)
    assert strict > once + 0.1 and once > twice + 0.02


def test_the_result_does_not_depend_on_the_image_units():
    job = true_job(mock())
    observation = job.observation
    scaled = job.with_observation(
        replace(observation, image=1e4 * observation.image, noise=1e4 * observation.noise)
    )
    expected = 1e4 * reconstruct(job, 2).source
    np.testing.assert_allclose(reconstruct(scaled, 2).source, expected, atol=1e-3 * expected.max())


def test_the_cost_is_half_of_chi_squared_and_depends_on_the_lens_alone():
    job = true_job(mock())
    model, theta = forward_model(job)
    system = model.system(theta)
    solver = Thresholding(prepare(system, job.source, None), job.source, system)
    first, exposure = solver.solve(system, theta), model.exposures[0]
    residual = (exposure.image - system.image(exposure, first.unknowns)) / exposure.noise
    assert first.cost == pytest.approx(np.sum(residual[exposure.mask] ** 2) / 2, rel=1e-5)
    for scale in 0.9, 1.1, 1.5:  # of the Einstein radius: far from where the step was set
        far = theta * np.where(np.arange(theta.size), 1, scale)
        assert solver.solve(model.system(far), far).cost > first.cost + 100
    assert solver.solve(system, theta).cost == first.cost


@pytest.mark.parametrize("iterations", [20, 21])
def test_a_diverging_solve_says_so(iterations):
    job = true_job(mock(), iterations=iterations)
    model, theta = forward_model(job)
    state = prepare(model.system(theta), job.source, None)
    solver = Thresholding(
        {**state, "source.step": 5 * state["source.step"]}, job.source, model.system(theta)
    )
    with pytest.raises(SolveError, match="diverged"):
        solver.solve(model.system(theta), theta)


@pytest.mark.parametrize(
    "kinds", [("sersic",), ("sersic", "starlets"), ("starlets",)], ids="+".join
)
def test_the_lens_light_is_separated_from_the_source(kinds):
    lens = mock(lens_light=True)
    job = true_job(lens)
    parts = {
        "sersic": job.lens_light[0],
        "starlets": Component("STARLETS", options={"n_scales": 5}),
    }
    fit = reconstruct(replace(job, lens_light=tuple(parts[kind] for kind in kinds)), 2)
    mask, fluxes = job.observation.mask, lens.true_fluxes()
    assert 0.75 < fit.chi2_nu < 1.35
    assert fit.lens_light[mask].sum() == pytest.approx(fluxes["lens_light"], rel=0.05)
    assert fit.lensed_source[mask].sum() == pytest.approx(fluxes["lensed_source"], rel=0.15)


@pytest.mark.parametrize(("case", "published"), [("paper_single", 7.93), ("paper_group", 6.56)])
def test_the_papers_mocks_are_reconstructed_as_well_as_in_the_paper(shared, case, published):
    job = load_job(shared / "data" / case / "job.toml")
    fit = reconstruct(replace(job, source=replace(job.source, solver="threshold")), 3)
    values = fits.getdata(shared / "data" / case / "truth_source.fits").astype(float)
    truth = Picture(values, PixelGrid.square(values.shape, 0.08 / 3))
    assert sdr(truth, Picture(fit.source, fit.source_grid)) > published
    assert 0.9 < fit.chi2_nu < 1.07
