"""The methods of a whole lens, against lenstronomy."""

import math

import numpy as np
import pytest
from astropy import units
from scipy.spatial.distance import cdist

from slit_hpc.errors import InputError, SolveError
from slit_hpc.model.components import Component, Free, Tied
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ComponentValues, ParameterSpace
from slit_hpc.profiles.lens import Lens
from tests.profiles.lenses import galaxy, lens_model

pytestmark = pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:lenstronomy.*")

X, Y = np.meshgrid([-1.3, 0.4, 2.0], [-0.7, 0.9])
CLUMP = ComponentValues("", "SIS", {"theta_E": 0.1, "center_x": 1.0, "center_y": 0.5})


def test_every_method_converts_a_quantity():
    lens = Lens((CLUMP,))

    def results(unit):
        x, y, source = X * unit, Y * unit, (1.03 * unit, 0.5 * unit)
        methods = lens.trace, lens.jacobian, lens.determinant, lens.magnification, lens.potential
        return [
            *(method(x, y) for method in methods),
            lens.fermat_potential(x, y, source),
            lens.images(*source, 0.3 * unit, centre=source),
            lens.images_near(*source, np.array([1.15]) * unit, np.array([0.5]) * unit),
        ]

    for converted, plain in zip(results(1000 * units.mas), results(1.0), strict=True):
        assert np.array(converted) == pytest.approx(np.array(plain), abs=1e-6)
    with pytest.raises(InputError, match="must be an angle.*kpc"):
        lens.trace(1.0, 1 * units.kpc)


def test_jacobian_matches_lenstronomy():
    model, kwargs = lens_model(galaxy())
    hessian = np.reshape(model.hessian(X, Y, kwargs), (2, 2, 2, 3))
    expected = np.eye(2)[..., None, None] - hessian
    np.testing.assert_allclose(Lens(galaxy()).jacobian(X, Y), expected, atol=1e-8)


def test_image_positions_match_lenstronomy():
    solvers = pytest.importorskip("lenstronomy.LensModel.Solver.lens_equation_solver")
    rng = np.random.default_rng(1)
    counts = set()
    for _ in range(8):
        mass, beta = galaxy(rng.uniform(1.9, 2.2)), rng.uniform(-0.2, 0.2, 2)
        model, kwargs = lens_model(mass)
        x, y = solvers.LensEquationSolver(model).image_position_lenstronomy(
            *beta, kwargs, min_distance=0.04, search_window=5, magnification_limit=0.01
        )
        mu = model.magnification(x, y, kwargs)
        expected = np.array([x, y, mu])[:, np.argsort(-np.abs(mu))]
        images = Lens(mass).images(*beta, extent=2.5)
        np.testing.assert_allclose(images, expected, rtol=1e-5, atol=1e-6)
        counts.add(len(x))
    assert counts == {2, 4}


def test_a_start_keeps_its_order_until_images_vanish():
    quad = Lens(galaxy()).images(0.03, 0.02, 2.5)
    start = quad.x[::-1], quad.y[::-1]
    moved = Lens(galaxy(e1=0.121)).images_near(0.03, 0.02, *start)
    np.testing.assert_allclose(moved[:2], start, atol=0.02)
    beta_x, beta_y = Lens(galaxy(e1=0.121)).trace(moved.x, moved.y)
    np.testing.assert_allclose([beta_x - 0.03, beta_y - 0.02], np.zeros((2, 4)), atol=1e-13)
    assert len(Lens(galaxy()).images(0.4, 0.3, 2.5).x) == 2
    assert np.isnan(Lens(galaxy()).images_near(50.0, 0.0, *start)).all()


def test_a_sum_of_deflectors_matches_lenstronomy():
    lens, (model, kwargs) = Lens(galaxy()).plus(CLUMP), lens_model([*galaxy(), CLUMP])
    assert repr(lens) == "<Lens: EPL + SHEAR + SIS>"
    beta = np.array(model.ray_shooting(X, Y, kwargs))
    np.testing.assert_allclose(lens.trace(X, Y), beta, atol=1e-9)
    np.testing.assert_allclose(lens.linearise(X, Y)[0], beta, atol=1e-9)
    np.testing.assert_allclose(lens.trace(-1.3, -0.7), beta[:, 0, 0], atol=1e-9)
    with pytest.raises(ValueError, match="shape"):
        lens.trace(X, Y.T)


def test_the_potential_takes_numbers_and_images_like_every_other_method():
    lens, (model, kwargs) = Lens(galaxy()).plus(CLUMP), lens_model([*galaxy(), CLUMP])
    for x, y in (X, Y), (0.4, 0.9):
        np.testing.assert_allclose(lens.potential(x, y), model.potential(x, y, kwargs), atol=1e-9)
        fermat = model.fermat_potential(x, y, kwargs, 0.1, 0.2)
        np.testing.assert_allclose(lens.fermat_potential(x, y, (0.1, 0.2)), fermat, atol=1e-9)


def test_magnification_and_determinant_match_lenstronomy():
    model, kwargs = lens_model(galaxy())
    expected = model.magnification(X, Y, kwargs)
    assert expected.min() < 0 < expected.max()
    np.testing.assert_allclose(Lens(galaxy()).magnification(X, Y), expected, rtol=1e-7)
    np.testing.assert_allclose(Lens(galaxy()).determinant(X, Y), 1 / expected, atol=1e-8)


def test_critical_curves_and_caustics_match_lenstronomy():
    extensions = pytest.importorskip("lenstronomy.LensModel.lens_model_extensions")
    mass, grid = galaxy(gamma=1.7), PixelGrid.square((80, 80), 0.05)  # which has a radial curve
    model, kwargs = lens_model(mass)
    x, y, beta_x, beta_y = extensions.LensModelExtensions(model).critical_curve_caustics(
        kwargs, compute_window=4, grid_scale=0.01
    )
    curves, caustics = Lens(mass).curves(grid)
    assert len(curves) == len(x) == 2
    np.testing.assert_array_equal(np.vstack(Lens(mass).critical_curves(grid)), np.vstack(curves))
    for ours, theirs in (curves, (x, y)), (caustics, (beta_x, beta_y)):
        gaps = cdist(np.vstack(ours), np.column_stack([np.concatenate(c) for c in theirs]))
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 0.015


def test_the_einstein_radius_encloses_a_mean_convergence_of_one_in_lenstronomy():
    centre = {"center_x": 0.3, "center_y": -0.2}
    mass = [
        ComponentValues("", "CONVERGENCE", {"kappa": 0.1}),
        ComponentValues("", "SIE", {"theta_E": 1.1, "e1": 0.2, "e2": 0.1, **centre}),
    ]
    model, kwargs = lens_model(mass)
    steps = (np.arange(100) + 0.5) / 100
    r, angle = np.meshgrid(Lens(mass).einstein_radius() * steps, math.tau * steps)
    x, y = (0.3 + r * np.cos(angle)).ravel(), (-0.2 + r * np.sin(angle)).ravel()
    assert np.average(model.kappa(x, y, kwargs), weights=r.ravel()) == pytest.approx(1, abs=1e-3)
    assert math.isnan(Lens(mass[:1]).einstein_radius())


def test_a_jobs_lens_takes_its_free_fixed_and_tied_values():
    values = {"theta_E": Free(1, 0, 2), "center_x": 0.2, "center_y": Tied("mass0.center_x")}
    lens = Lens.at(ParameterSpace(Job((), (Component("SIS", values),))), np.array([1.5]))
    assert lens.deflectors == (
        ("mass0", "SIS", {"theta_E": 1.5, "center_x": 0.2, "center_y": 0.2}),
    )


def test_a_deflector_that_is_not_finite_is_named():
    Lens(galaxy()).check_finite(X, Y)
    lens = Lens(galaxy()).plus(ComponentValues("", "CONVERGENCE", {"kappa": math.nan}))
    lens.check_finite(X, Y, allowed=6)
    with pytest.raises(SolveError, match="CONVERGENCE at kappa = nan .* at 6 of 6 positions"):
        lens.check_finite(X, Y, allowed=5)
