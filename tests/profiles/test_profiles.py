"""Mass and light profiles, against lenstronomy and against their own potentials."""

import math
import re
import subprocess
import sys
import textwrap

import numpy as np
import pytest

from slit_hpc import profiles
from slit_hpc.errors import InputError
from slit_hpc.kernels.elementary import exp, power
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles import registry
from slit_hpc.profiles.haloes import as_pseudo_jaffe
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.multipoles import ELLIPTICAL_MULTIPOLE
from tests.profiles.lenses import lens_model

pytestmark = pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:lenstronomy.*")

CENTRE = {"center_x": 0.125, "center_y": -0.25}
ORIGIN = {"ra_0": 0.3, "dec_0": -0.1}
SHAPES = [{"e1": e1, "e2": e2} for e1, e2 in [(0, 0), (1e-9, 0), (0.1, -0.2), (-0.5, 0.5)]]
MASSES = [
    ("SIS", {"theta_E": 1.2, **CENTRE}),
    ("POINT_MASS", {"theta_E": 0.4, **CENTRE}),
    ("SHEAR", {"gamma1": 0.04, "gamma2": -0.07, **ORIGIN}),
    ("SHEAR_GAMMA_PSI", {"gamma_ext": 0.08, "psi_ext": 2.1, **ORIGIN}),
    ("CONVERGENCE", {"kappa": -0.1, **ORIGIN}),
    ("NFW", {"Rs": 1.0, "alpha_Rs": 0.8, **CENTRE}),
    ("NFW", {"Rs": 25.0, "alpha_Rs": 3.0, **CENTRE}),
    ("TNFW", {"Rs": 1.0, "alpha_Rs": 0.8, "r_trunc": 0.6, **CENTRE}),
    ("TNFW", {"Rs": 25.0, "alpha_Rs": 3.0, "r_trunc": 80.0, **CENTRE}),
    ("PJAFFE", {"sigma0": 1.5, "Ra": 0.02, "Rs": 0.3, **CENTRE}),
    ("PJAFFE", {"sigma0": 0.4, "Ra": 2.0, "Rs": 0.5, **CENTRE}),
    ("NFW_ELLIPSE_POTENTIAL", {"Rs": 2.0, "alpha_Rs": 0.8, "e1": 0.1, "e2": -0.2, **CENTRE}),
    *[("MULTIPOLE", {"m": m, "a_m": 0.03, "phi_m": 0.4, **CENTRE}) for m in (3, 4)],
    *[("SIE", {"theta_E": 1.3, **shape, **CENTRE}) for shape in SHAPES],
    *[
        ("EPL", {"theta_E": 1.3, "gamma": gamma, **shape, **CENTRE})
        for shape in SHAPES
        for gamma in (1.2, 2.0, 2.7)
    ],
]
PLUGIN = """
import math

import numpy as np
import slit_hpc

def cored(x, y, theta_E, core=0.5):
    scale = theta_E / np.sqrt(x * x + y * y + core * core)
    return scale * x, scale * y

slit_hpc.register_mass_profile("cored", cored, limits={"core": (0, 5)})
print("loaded")
"""


@pytest.fixture(scope="module")
def points():
    """Random points, then the centre, a point beside it, and points at and beside r = 1."""
    x, y = np.random.default_rng(0).uniform(-3, 3, (2, 700))
    offsets = np.array([0, 1e-3, 1, 1 - 1e-7, 1 + 1e-7])
    return np.append(x, CENTRE["center_x"] + offsets), np.append(y, [CENTRE["center_y"]] * 5)


@pytest.mark.parametrize(("name", "values"), MASSES)
def test_deflections_match_lenstronomy(name, values, points):
    mass = [ComponentValues("", name, values)]
    model, kwargs = lens_model(mass)
    expected = model.ray_shooting(*points, kwargs)
    np.testing.assert_allclose(Lens(mass).trace(*points), expected, rtol=0, atol=1e-6)


def test_pemd_is_another_name_for_epl():
    assert registry.lookup("mass", "pemd").function is registry.lookup("mass", "EPL").function


@pytest.mark.parametrize(("name", "values"), MASSES)
def test_deflections_are_finite_at_the_limits(name, values, points):
    for key, limits in registry.lookup("mass", name).limits.items():
        for limit in filter(np.isfinite, limits):
            assert np.isfinite(
                Lens((ComponentValues("", name, values | {key: limit}),)).trace(*points)
            ).all()


@pytest.mark.parametrize("parameter", ["e1", "gamma"])
def test_power_law_is_smooth_through_its_special_cases(parameter):
    """The series changes length with e, and gamma = 2 takes a shorter path."""
    x, y = np.array([1.0, -0.4]), np.array([0.3, 1.1])
    base = {"theta_E": 1.2, "gamma": 2.0, "e1": 0.0, "e2": 0.0}
    rays = [
        Lens((ComponentValues("", "EPL", base | {parameter: base[parameter] + step}),)).trace(x, y)
        for step in np.arange(-1000, 1001) * 2.0**-12
    ]
    assert np.abs(np.diff(rays, n=5, axis=0)).max() < 1e-12


@pytest.mark.parametrize(
    ("name", "values", "theirs"),
    [
        ("SERSIC", {"R_sersic": 0.7, "n_sersic": 4.0, **CENTRE}, None),
        ("SERSIC_ELLIPSE", {"R_sersic": 0.7, "n_sersic": 0.8, **SHAPES[2], **CENTRE}, None),
        ("SHAPELETS", {"n_max": 7, "beta": 0.6, **CENTRE}, None),
        ("UNIFORM", {}, None),
        (
            "MULTI_GAUSSIAN_ELLIPSE",
            {"n_gaussians": 3, "sigma_min": 0.1, "sigma_max": 0.9, **SHAPES[2], **CENTRE},
            {"sigma": [0.1, 0.3, 0.9], **SHAPES[2], **CENTRE},
        ),
    ],
)
def test_light_matches_lenstronomy(name, values, theirs, points):
    model = pytest.importorskip("lenstronomy.LightModel.light_model").LightModel([name])
    rows = registry.lookup("lens_light", name).function(*points, **values)
    amp = np.random.default_rng(2).uniform(1, 2, len(rows))
    kwargs = {"amp": amp if len(amp) > 1 else amp[0], **(theirs or values)}
    expected = model.surface_brightness(*points, [kwargs])
    np.testing.assert_allclose(amp @ rows, expected, rtol=1e-9, atol=1e-12)


def test_a_misspelt_profile_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean SHEAR"):
        registry.lookup("mass", "SHAER")


@pytest.mark.parametrize(
    ("name", "function", "limits", "message"),
    [
        ("sie", lambda x, y: (x, y), None, "built-in"),
        ("mine", lambda x, y, **k: (x, y), None, "by name"),
        ("mine", lambda x, y, a: (x, y), {"b": (0, 1)}, "'b' is none of"),
    ],
)
def test_bad_registrations_are_refused(name, function, limits, message):
    with pytest.raises(InputError, match=message):
        registry.register_mass_profile(name, function, limits=limits)


def test_a_plugin_runs_once_in_a_fresh_process(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    script = (
        "from slit_hpc.profiles.registry import load_plugins, lookup;"
        "load_plugins(['mine.py', './mine.py']); p = lookup('mass', 'CORED');"
        "print(p.parameters, p.defaults, p.function(3.0, 0.0, theta_E=5.0, core=4.0)[0])"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output == "loaded\n('theta_E', 'core') {'core': 0.5} 3.0\n"


def test_a_broken_plugin_is_named(tmp_path):
    (tmp_path / "broken.py").write_text("1 / 0")
    with pytest.raises(InputError, match=r"broken\.py.*ZeroDivisionError"):
        registry.load_plugins([str(tmp_path / "broken.py")])


def test_exp_and_power_match_the_library():
    rng = np.random.default_rng(0)
    for x in [0.0, *rng.uniform(-690, 690, 200)]:
        assert exp(x) == pytest.approx(math.exp(x), rel=1e-13, abs=0)
    for base, exponent in zip(
        10 ** rng.uniform(-20, 20, 200), rng.uniform(-3, 3, 200), strict=True
    ):
        assert power(base, exponent) == pytest.approx(base**exponent, rel=1e-13, abs=0)
    assert np.isnan([exp(math.nan), power(math.nan, 2.0), power(2.0, math.nan)]).all()


@pytest.mark.parametrize(("name", "values"), MASSES)
def test_fermat_potentials_match_lenstronomy(name, values, points):
    mass, source = [ComponentValues("", name, values)], np.array([0.07, -0.11])
    model, kwargs = lens_model(mass)
    x, y = (c[:700] for c in points)
    ours = Lens(mass).fermat_potential(x, y, source)
    if name == "SIE" and not values["e1"]:  # lenstronomy's SIE is never quite round
        model, kwargs = lens_model([ComponentValues("", "EPL", {**values, "gamma": 2.0})])
    np.testing.assert_allclose(
        ours, model.fermat_potential(x, y, kwargs, *source), atol=1e-8, rtol=0
    )


def assert_deflection_is_gradient(name, values, points):
    lens, (x, y), h = Lens((ComponentValues("", name, values),)), (c[:100] for c in points), 1e-5
    slopes = [lens.potential(x + a, y + b) - lens.potential(x - a, y - b) for a, b in h * np.eye(2)]
    alpha = np.array([x, y]) - lens.trace(x, y)
    assert np.abs(alpha).max() > 1e-4, f"{name} deflects nothing at {values}"
    np.testing.assert_allclose(
        np.array(slopes) / (2 * h), alpha, atol=1e-7, equal_nan=False, err_msg=f"at {values}"
    )


def typical_value(low, high, rng):
    """A random value of the order of 1, well within a parameter's limits."""
    if math.isinf(low):
        return rng.uniform(-0.5, 0.5) if math.isinf(high) else high - rng.uniform(0.3, 1.5)
    return low + (
        rng.uniform(0.3, 1.5) if math.isinf(high) else rng.uniform(0.3, 0.7) * (high - low)
    )


@pytest.mark.parametrize("name", registry.names("mass"))
def test_every_mass_profiles_deflection_is_the_gradient_of_its_potential(name, points):
    profile, rng = registry.lookup("mass", name), np.random.default_rng(3)
    assert profile.potential, f'{name} needs a function that is decorated @potential_of("{name}")'
    options = {key: default for key, (default, _, _) in profile.options.items()}
    limits = {key: profile.limits.get(key, (-math.inf, math.inf)) for key in profile.parameters}
    for _ in range(3):
        values = {key: typical_value(*ends, rng) for key, ends in limits.items()}
        assert_deflection_is_gradient(name, values | options, points)
    test_deflections_are_finite_at_the_limits(name, values | options | centre_of(values), points)


def centre_of(values):
    return {key: value for key, value in CENTRE.items() if key in values}


@pytest.mark.parametrize("m", [3, 4])
def test_a_multipoles_potential_has_its_deflection_as_its_gradient(m, points):
    values = {"m": m, "a_cos": 0.02, "a_sin": -0.01, "e1": 0.2, "e2": -0.1, **CENTRE}
    assert_deflection_is_gradient(ELLIPTICAL_MULTIPOLE, values, points)


def test_the_packages_example_of_a_new_profile_works(monkeypatch, points):
    monkeypatch.setitem(registry._PROFILES, "mass", dict(registry._PROFILES["mass"]))
    example = re.search(r"^ +@profile.*?\n(?=\S)", profiles.__doc__, re.DOTALL | re.MULTILINE)[0]
    exec(textwrap.dedent(example), dict(vars(profiles.mass)))
    test_every_mass_profiles_deflection_is_the_gradient_of_its_potential("SOFT_SPHERE", points)


def test_a_subhalo_is_the_pseudo_jaffe_of_lenstronomy_with_no_core(points):
    values, (x, y) = {"b": 0.045, "theta_host": 1.38, **CENTRE}, (c[:700] for c in points)
    mass = [ComponentValues("", "SUBHALO", values)]
    model, kwargs = lens_model([ComponentValues("", "PJAFFE", as_pseudo_jaffe(**values))])
    np.testing.assert_allclose(Lens(mass).trace(x, y), model.ray_shooting(x, y, kwargs), atol=1e-6)
    np.testing.assert_allclose(Lens(mass).potential(x, y), model.potential(x, y, kwargs), atol=1e-6)
    assert np.isfinite(
        Lens((ComponentValues("", "SUBHALO", values | {"b": 0.0}),)).trace(*points)
    ).all()


def test_a_plugin_keeps_a_name_that_a_built_in_profile_took_later(monkeypatch):
    monkeypatch.setitem(registry._PROFILES, "mass", dict(registry._PROFILES["mass"]))
    registry.register_mass_profile("pjaffe", lambda x, y, push: (push * x, push * y))
    assert registry.lookup("mass", "PJAFFE").parameters == ("push",)
