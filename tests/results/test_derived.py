"""Derived quantities, against lenstronomy and against closed forms."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import Planck18
from lenstronomy.Cosmo.lens_cosmo import LensCosmo
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.Util import param_util
from scipy.stats import multivariate_normal

from slit_hpc import demo_job
from slit_hpc.model.components import Component, Free
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.model.picture import Picture
from slit_hpc.profiles import registry
from slit_hpc.profiles.lens import Lens
from slit_hpc.results import derived, source_draws
from slit_hpc.results.labels import symbols
from slit_hpc.results.report.densities import ChainDensities, contour_levels
from slit_hpc.results.table import Row
from tests.run_helpers import tiny_job, toy_chain

NAME = "mass0.theta_E"
CENTRE = {"center_x": 0.0, "center_y": 0.0}
SIS = [ComponentValues("mass0", "SIS", {"theta_E": 1.0, **CENTRE})]


def test_shapes_agree_with_lenstronomy():
    for a, b in np.random.default_rng(0).uniform(-0.4, 0.4, (20, 2)):
        phi, q = param_util.ellipticity2phi_q(a, b)
        psi, strength = param_util.shear_cartesian2polar(a, b)
        for found, size, angle in (
            (derived.axis_ratio_and_angle(a, b), q, phi),
            (
                derived.shear(ComponentValues("", "SHEAR", {"gamma1": a, "gamma2": b})),
                strength,
                psi,
            ),
            (
                derived.shear(
                    ComponentValues("", "SHEAR_GAMMA_PSI", {"gamma_ext": -strength, "psi_ext": psi})
                ),
                strength,
                psi + np.pi / 2,
            ),
        ):
            east, north = np.sin(np.radians(found[1])), np.cos(np.radians(found[1]))
            assert found[0] == pytest.approx(size)
            assert abs(east * np.cos(angle) + north * np.sin(angle)) == pytest.approx(1)


def test_angles_across_the_seam_keep_their_spread():
    angles = derived.unwrapped(np.array([88.0, 89.0, -89.0, -88.0]))
    assert np.ptp(angles) == pytest.approx(4)
    assert abs(angles.mean()) == pytest.approx(90)


@pytest.mark.skipif(
    len(inspect.signature(Planck18.angular_diameter_distance).parameters) < 2,
    reason="lenstronomy's cosmology needs a newer astropy",
)
def test_mass_and_scale_agree_with_lenstronomy():
    theirs = LensCosmo(0.25, 0.8, cosmo=Planck18)
    mass = derived.einstein_mass(1.779, (0.25, 0.8)) * derived.MASS_UNIT
    assert mass == pytest.approx(theirs.mass_in_theta_E(1.779), rel=1e-3)
    kpc = 1000 * theirs.arcsec2phys_source(1.0)
    assert derived.source_kpc_per_arcsec((0.25, 0.8)) == pytest.approx(kpc, rel=1e-5)


def test_a_small_satellite_does_not_become_the_centre_of_the_einstein_radius():
    at_origin = {"center_x": 0.0, "center_y": 0.0}
    galaxy = ComponentValues("", "PJAFFE", {"sigma0": 20.0, "Ra": 0.02, "Rs": 5.0, **at_origin})
    satellite = ComponentValues("", "SIS", {"theta_E": 0.05, "center_x": 1.2, "center_y": 0.0})
    alone = Lens((galaxy,)).einstein_radius()
    assert 0.5 < alone < Lens((galaxy, satellite)).einstein_radius() < alone + 0.05


def test_a_cored_profiles_einstein_radius_is_not_its_theta_e(monkeypatch):
    def cored(x, y, theta_E):
        scale = theta_E / np.sqrt(x**2 + y**2 + 0.5**2)
        return scale * x, scale * y

    monkeypatch.setitem(registry._PROFILES, "mass", dict(registry._PROFILES["mass"]))
    registry.register_mass_profile("WITH_CORE", cored)
    job = replace(demo_job(), mass=(Component("WITH_CORE", {"theta_E": 1.0}),), redshifts=(0.3, 1))
    quantities = derived.derive(job, np.empty((1, 0)))
    assert quantities.keys() == {"lens.effective_theta_E", "lens.theta_E", "lens.einstein_mass"}
    assert quantities["lens.theta_E"] == pytest.approx(np.sqrt(1 - 0.5**2))
    assert quantities["lens.effective_theta_E"] == pytest.approx(np.sqrt(1 - 0.5**2), rel=1e-5)


def test_combine_names_the_radius_of_two_deflectors_together(tmp_path, cli):
    """Two isothermal spheres on one centre add their Einstein radii."""
    main = Component("SIS", {"theta_E": tiny_job().free()[NAME], **CENTRE})
    toy_chain(tmp_path, job=replace(tiny_job(), mass=(main, Component("SIS", SIS[0].values))))
    found = cli("combine", tmp_path, "--json").json
    effective, share = found["derived"]["lens.effective_theta_E"], found["parameters"][NAME]
    assert effective["mean"] == pytest.approx(share["mean"] + 1, abs=0.3 * share["sd"])
    assert effective["sd"] == pytest.approx(share["sd"], rel=0.2)
    assert "2 deflectors: quote lens.effective_theta_E" in cli("combine", tmp_path).stdout


def test_a_lens_with_no_critical_curve_has_no_effective_radius():
    halo = Component("NFW", {"Rs": 8.0, "alpha_Rs": Free(1.0, 0.0, 5.0), **CENTRE})
    job, spread = replace(demo_job(), mass=(halo,)), np.linspace(1, 1.1, 5)[:, None]
    for strength, is_critical in (0.01, False), (3.0, True):
        names = [row.name for row in derived.derived_rows(job, strength * spread)]
        assert ("lens.effective_theta_E" in names) == is_critical


def test_einstein_radius_of_a_composite_lens_encloses_a_mean_convergence_of_one():
    galaxy = {"theta_E": 0.8, "e1": 0.2, "e2": 0.0, "center_x": 0.3, "center_y": -0.2}
    halo = {"Rs": 8.0, "alpha_Rs": 0.7, "center_x": 2.5, "center_y": 0.0}
    radius = Lens(
        (
            ComponentValues("", "SIE", galaxy),
            ComponentValues("", "NFW", halo),
        )
    ).einstein_radius()
    r, angle = np.meshgrid((np.arange(200) + 0.5) / 200 * radius, np.arange(90) * np.pi / 45)
    x, y = 0.3 + r * np.cos(angle), -0.2 + r * np.sin(angle)
    kappa = LensModel(["SIE", "NFW"]).kappa(x.ravel(), y.ravel(), [galaxy, halo])
    assert np.average(kappa, weights=r.ravel()) == pytest.approx(1, abs=1e-3)
    assert np.isnan(
        Lens((ComponentValues("", "NFW", {**halo, "alpha_Rs": 0.01}),)).einstein_radius()
    )


def test_critical_curves_on_a_turned_grid_agree_with_lenstronomy():
    galaxy = {"theta_E": 1.0, "e1": 0.15, "e2": -0.1, "center_x": 0.2, "center_y": 0.0}
    grid = PixelGrid((50, 70), np.array([[-0.06, 0.04], [0.04, 0.06]]))
    (curve,), (caustic,) = Lens((ComponentValues("", "SIE", galaxy),)).curves(grid)
    theirs = LensModel(["SIE"])
    assert np.abs(1 / theirs.magnification(*curve.T, [galaxy])).max() < 1e-3
    assert np.allclose(caustic.T, theirs.ray_shooting(*curve.T, [galaxy]), atol=1e-5)
    assert np.allclose(curve[0], curve[-1])


def test_a_gaussian_source_on_a_floor_of_noise_has_its_known_size_and_magnification():
    sigma, offset = 0.05, 0.5
    grid, field = PixelGrid.square((200, 200), 0.015), PixelGrid.square((80, 80), 0.06)
    x, y = grid.coordinates()
    galaxy = 100 * np.exp(-((x - offset) ** 2 + y**2) / (2 * sigma**2))
    floor = np.random.default_rng(0).normal(0, 0.2, grid.shape).clip(0)
    ones = np.ones(field.shape)
    data = Observation(field, ones, ones, ones > 0, np.ones((1, 1)))
    light = source_draws.detected(Picture(galaxy + floor, grid), data, 0.25)
    mu, radius = source_draws.measure(light, Lens(tuple(SIS)), field)
    assert mu == pytest.approx(2 / offset, rel=0.02)
    assert radius == pytest.approx(sigma * np.sqrt(2 * np.log(2)), rel=0.05)
    assert np.isnan(source_draws.measure(Picture(0 * galaxy, grid), Lens(tuple(SIS)), field)).all()


def test_contours_hold_their_share_of_a_narrow_degeneracy():
    gaussian = multivariate_normal([0, 0], [[1, 0.98], [0.98, 1]], seed=0)
    centres = np.linspace(-3.96, 3.96, 100)
    chain = ChainDensities(gaussian.rvs(5000), [(-np.inf, np.inf)] * 2)
    density = chain.on_grid([0, 1], [centres, centres])
    bins = ((gaussian.rvs(20_000) + 4) / 8 * len(density)).astype(int).clip(0, len(density) - 1)
    inside = [np.mean(density[*bins.T] >= level) for level in contour_levels(density)]
    assert inside == pytest.approx([0.954, 0.683], abs=0.04)


def test_numbers_are_rounded_to_two_digits_of_their_error():
    row = Row("mass0.theta_E", "sampled", "", 1.234567, 0.00123, 1.23449, 1.2333, 1.2358, 1.232)
    assert row.interval() == ("1.2345", "+0.0013", "-0.0012")
    assert row.against_truth() == ("1.2320", "+2.1")


def test_symbols_are_distinct_and_a_users_name_holds_no_command():
    found = symbols(["mass0.e1", "lens_light0.e1", "mass1.a_$\\input"])
    assert found["mass0.e1"] != found["lens_light0.e1"]
    assert found["mass1.a_$\\input"] == r"\mathrm{a\_\_\_input}"


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("SUBHALO", {"b": 0.045, "theta_host": 1.38}),
        ("PJAFFE", {"sigma0": 1.5, "Ra": 0.02, "Rs": 0.3}),
        ("TNFW", {"Rs": 0.2, "alpha_Rs": 0.01, "r_trunc": 0.5}),
    ],
)
def test_a_cut_off_halo_deflects_far_rays_as_its_mass_does(name, values):
    halo, far = ComponentValues("", name, values | CENTRE), np.array([1000.0])
    alpha = (far - Lens((halo,)).trace(far, 0 * far)[0]).item()
    expected = LensCosmo(0.222, 0.609, Planck18).mass_in_theta_E(np.sqrt(1000 * alpha))
    found = derived.halo_mass(halo, (0.222, 0.609))["total_mass"] * derived.HALO_UNIT
    assert found == pytest.approx(expected, rel=2e-3)


def test_an_nfw_halo_has_the_m200_of_lenstronomy():
    radius, alpha = LensCosmo(0.3, 1.5, Planck18).nfw_physical2angle(3e10, 14.0)
    halo = ComponentValues("", "NFW", {"Rs": radius, "alpha_Rs": alpha, **CENTRE})
    assert derived.halo_mass(halo, (0.3, 1.5)) == {"m200": pytest.approx(30, rel=2e-3)}
    assert derived.halo_mass(SIS[0], (0.3, 1.5)) == {}
