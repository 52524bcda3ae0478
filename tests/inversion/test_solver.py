"""The default solver and what feeds it, against dense algebra."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from scipy import signal, stats

from slit_hpc.errors import SolveError
from slit_hpc.fit import adaptation, coarse_start
from slit_hpc.inversion import conjugate_gradients
from slit_hpc.inversion.blocks import LensedSource, PixelatedLight
from slit_hpc.inversion.conjugate_gradients import dot
from slit_hpc.inversion.exposure import Exposure, exposures_of
from slit_hpc.inversion.least_squares import LeastSquares
from slit_hpc.inversion.starlet_prior import StarletPenalty
from slit_hpc.inversion.system import LinearSystem, Rows
from slit_hpc.likelihood.source_grid.frame import MovingFrame
from slit_hpc.model.components import Component, Free
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ComponentValues, ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.operators.lensing import Lensing
from slit_hpc.operators.rays import Rays
from slit_hpc.sampling.pilot import without_fit
from slit_hpc.sampling.posterior import Posterior, reconstruct
from slit_hpc.simulation.picture import sdr
from slit_hpc.simulation.suite import make_mock


def test_conjugate_gradients_find_the_minimum_and_its_depth():
    rng = np.random.default_rng(0)
    root, b = rng.normal(size=(37, 60)), rng.normal(size=37)
    matrix, x, residual = root @ root.T, np.zeros(37), b.copy()
    gain, _ = conjugate_gradients.conjugate_gradients(
        partial(np.dot, matrix), lambda r: r / np.diag(matrix), x, residual, 1e-16
    )
    np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-7)
    np.testing.assert_allclose(residual, b - matrix @ x, atol=1e-12)
    assert gain == pytest.approx(b @ x / 2)


def test_dot_sums_in_double_precision():
    values = np.array([1e4, *[1.0] * 1000], np.float32)
    assert dot(values, values) == 1e8 + 1000


@pytest.mark.parametrize(
    ("diagonal", "message"),
    [([1, -1, -5], "singular"), ([1, np.inf, 1], "finite"), ([1, 10, 100], "did not converge")],
)
def test_a_failed_descent_says_why(diagonal, message, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 2)
    with pytest.raises(SolveError, match=message):
        conjugate_gradients.conjugate_gradients(
            partial(np.multiply, diagonal), np.copy, np.zeros(3), np.ones(3), 1e-9
        )


def dense_design(exposure, lensing, extras):
    """The whitened image of each unknown, by scipy's convolution and F as a matrix."""
    observation = exposure.observation
    lensed = lensing.to_sparse().toarray().T.reshape(-1, *observation.grid.shape)
    images = [*(signal.convolve2d(unit, observation.psf, "same") for unit in lensed), *extras]
    return (np.array(images) / observation.noise)[:, observation.mask], (
        observation.image / observation.noise
    )[observation.mask]


def random_exposure(rng, shape, name):
    grid = PixelGrid.square(shape, 1.0)
    image, noise = rng.normal(size=shape), rng.uniform(0.5, 1, shape)
    observation = Observation(grid, image, noise, rng.random(shape) > 0.1, rng.random((3, 5)) / 7)
    rays = Rays.regular(grid, 2)
    lensing = Lensing(rays, 4 + 0.6 * rays.x, 4 + 0.01 * rays.y**3, (9, 10), dtype=float)
    return Exposure(observation, float, name), lensing


def random_solver(rng, blocks):
    shapes = {block.name: (3, *block.shape) for block in blocks}
    penalties = {k: StarletPenalty(rng.uniform(1, 3, s), np.ones(s)) for k, s in shapes.items()}
    return LeastSquares(penalties, float)


def assert_is_the_dense_minimum(solver, system, design, data):
    solution = solver.solve(system, tolerance=1e-12)
    penalty = [solver.penalty(unit) for unit in np.eye(solver.size)]
    penalty = np.pad(penalty, (0, len(design) - solver.size))
    best = np.linalg.solve(design @ design.T + penalty, design @ data)
    np.testing.assert_allclose(solution.unknowns["source"].ravel(), best[:90], atol=1e-5)
    assert solution.cost == pytest.approx(data @ (data - best @ design) / 2, abs=1e-6)


STARLETS = ComponentValues("lens_light0", "STARLETS", {"n_scales": 3})


@pytest.mark.parametrize("extras", [False, True], ids=["source", "lens light and columns"])
def test_the_solver_matches_a_dense_least_squares_fit(extras):
    rng = np.random.default_rng(1)
    exposure, lensing = random_exposure(rng, (12, 13), "only")
    blocks, columns, more = [LensedSource({"only": lensing}, 3)], None, []
    if extras:
        blocks.append(PixelatedLight(STARLETS, exposure))
        columns = rng.random((2, 12, 13))
        more = [*np.eye(12 * 13).reshape(-1, 12, 13), *columns]
    system = LinearSystem([Rows(exposure, columns)], blocks)
    assert_is_the_dense_minimum(
        random_solver(rng, blocks), system, *dense_design(exposure, lensing, more)
    )


def test_two_exposures_share_a_source_and_keep_their_own_light():
    rng = np.random.default_rng(2)
    (a, into_a), (b, into_b) = (
        random_exposure(rng, (12, 13), "a"),
        random_exposure(rng, (9, 8), "b"),
    )
    blocks = [LensedSource({"a": into_a, "b": into_b}, 3), PixelatedLight(STARLETS, b)]
    column = rng.random((1, 12, 13))
    first = dense_design(a, into_a, [*np.zeros((72, 12, 13)), *column])
    second = dense_design(b, into_b, [*np.eye(72).reshape(-1, 9, 8), np.zeros((9, 8))])
    design, data = (np.concatenate(parts, axis=-1) for parts in zip(first, second, strict=True))
    system = LinearSystem([Rows(a, column), Rows(b)], blocks)
    assert_is_the_dense_minimum(random_solver(rng, blocks), system, design, data)


def test_the_frame_is_the_weighted_affine_fit():
    rng, grid = np.random.default_rng(2), PixelGrid.square((20, 30), 0.1, (0.2, -0.1))
    reference, weight = rng.normal(size=(2, 101)), rng.normal(size=101).clip(min=0)
    beta = np.array([[0.9, 0.1], [-0.2, 1.2]]) @ reference + 0.3 + 0.05 * reference**2
    design, root = np.column_stack([*beta, np.ones(101)]), np.sqrt(weight)[:, None]
    affine = np.linalg.lstsq(root * design, root * np.transpose(grid.to_pixel(*reference)))[0]
    moved, match = MovingFrame(grid, tuple(reference), weight).fit(*beta)
    np.testing.assert_allclose(moved.to_pixel(*beta), (design @ affine).T, atol=1e-9)
    bases = [
        np.linalg.qr(root * (v - v @ weight[:, None] / weight.sum()).T)[0]
        for v in (beta, reference)
    ]
    canonical_correlations = np.linalg.svd(bases[0].T @ bases[1])[1]
    assert match == pytest.approx(canonical_correlations.min() ** 2) and match < 0.999


@cache
def mock(pixels=40, camera="ir"):
    choices = {"theta_e": 0.9, "lens": "SIE", "configuration": "quad", "snr": 200.0}
    return make_mock(0, camera=camera, pixels=pixels, **choices)


@pytest.mark.parametrize(("sigmas", "allowed"), [(1, 0.1), (30, 0.3)])
def test_the_usual_solve_is_near_a_tight_one_and_remembers_nothing(sigmas, allowed):
    job = mock().job.with_values(mock().truth.parameters)
    posterior = Posterior(job, 2, without_fit(job, exposures_of(job), 2, errors=True))
    rng, space = np.random.default_rng(3), posterior.space
    points = rng.multivariate_normal(posterior.start, sigmas**2 * posterior.covariance, 8)
    points = points.clip(space.lower, space.upper)
    usual = [posterior(theta) for theta in points]
    errors = np.subtract(usual, [posterior.evaluate(theta, tolerance=1e-6) for theta in points])
    assert 0 < np.std(errors) < allowed
    assert [posterior(theta) for theta in points[::-1]] == usual[::-1]


def test_a_start_from_a_binned_image_ends_as_well(monkeypatch):
    lens = mock(96, "acs")
    job = lens.job.with_values(lens.truth.parameters)
    job = replace(job, source=replace(job.source, tolerance=0.2))
    usual, starts = reconstruct(job, 2), []
    monkeypatch.setattr(adaptation, "MANY_PIXELS", job.observation.mask.sum() // 2 + 1)

    def recorded(*arguments):
        starts.append(coarse_start.coarse_source(*arguments))
        return starts[-1]

    monkeypatch.setattr(adaptation, "coarse_source", recorded)
    quick = reconstruct(job, 2)
    assert np.corrcoef(starts[0].ravel(), usual.source.ravel())[0, 1] > 0.9
    assert quick.chi2_nu == pytest.approx(usual.chi2_nu, abs=0.02)
    quality = [sdr(lens.true_source(2), Picture(r.source, r.source_grid)) for r in (usual, quick)]
    assert quality[1] > quality[0] - 0.5


@pytest.mark.parametrize("mean", [0.3, -1.0, 2.0])
def test_a_truncated_gaussian_prior_is_normalised(mean):
    parameters = {"theta_E": Free(0.5, 0.1, 1.0, "gaussian", mean, 0.2)}
    job = replace(mock().job, mass=(Component("SIS", parameters),))
    expected = stats.truncnorm.logpdf(0.5, (0.1 - mean) / 0.2, (1.0 - mean) / 0.2, mean, 0.2)
    assert ParameterSpace(job).log_prior(np.array([0.5])) == pytest.approx(expected)
