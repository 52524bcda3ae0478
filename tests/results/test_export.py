"""Each export, loaded by the library that it is for."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from coolest.api.composable_models import ComposableLensModel, ComposableMassModel
from coolest.api.util import get_coolest_object

import slit_hpc
from slit_hpc import to_lenstronomy
from slit_hpc.errors import InputError
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.exports import coolest_conventions
from slit_hpc.results.exports.coolest_file import coolest_files
from slit_hpc.results.folder import write_folder

X, Y = np.random.default_rng(0).uniform(-2, 2, (2, 200))
SIE = {"profile": "SIE", "theta_E": 1.0, "e1": 0.1, "e2": 0.2, "center_x": 0.1, "center_y": -0.2}


@pytest.fixture(scope="module")
def results(sampled):
    return slit_hpc.load_results(sampled[1])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz(results, cli):
    import arviz

    done = cli("export", results.folder, "--format", "arviz", "--json")
    assert "not converged" in done.stderr
    data = arviz.from_netcdf(done.json["files"][0])
    assert data.posterior["mass0.e1"].dims == ("chain", "draw")
    assert np.array_equal(data.posterior["mass0.e1"].values.ravel(), results.samples[:, 1])
    assert data.sample_stats["r_pix"].values[:, 0].tolist() == [2, 3]
    assert data.attrs["grade"] == data.posterior.attrs["grade"] == done.json["grade"] == "C"
    assert data.posterior.attrs["warnings"].split("\n") == results.warnings
    assert "Grade C: do not use." in done.stderr
    summary = arviz.summary(data, kind="stats", round_to=12)
    for name, row in results.parameters.items():
        assert summary.loc[name, "mean"] == pytest.approx(row.mean)


def test_getdist(results, cli, tmp_path):
    from getdist import loadMCSamples

    cli("export", results.folder, "--format", "GetDist", "--out", tmp_path)
    samples = loadMCSamples(str(tmp_path / "posterior"), no_cache=True)
    for name, row in results.parameters.items():
        assert samples.mean(name) == pytest.approx(row.mean)
        assert samples.paramNames.parWithName(name).isDerived == (row.kind == "derived")
    assert samples.getLower("mass0.e1") == pytest.approx(results.job.free()["mass0.e1"].min)
    assert samples.properties.params["grade"] == "C"
    assert results.warnings[0] in samples.properties.params["warnings"]
    said = (tmp_path / "grade.txt").read_text(encoding="utf-8").splitlines()
    assert said == ["Grade C: do not use.", *results.warnings]
    assert np.allclose(samples.loglikes, -results.run.log_prob)


def test_lenstronomys_arguments_have_the_runs_grade(results, caplog):
    theirs = to_lenstronomy(results.job, results.best_sample, results.best_fit)
    assert (theirs["grade"], theirs["warnings"]) == ("C", results.warnings)
    assert "Grade C" in caplog.text


def test_coolest_rebuilds_the_lens_and_the_image(results, cli):
    for _ in range(2):  # an export replaces an earlier one
        cli("export", results.folder, "--format", "coolest")
    folder = str(results.folder / "coolest")
    template = get_coolest_object(f"{folder}/model")
    assert (template.meta["grade"], template.meta["warnings"]) == ("C", results.warnings)
    assert fits.getval(f"{folder}/source.fits", "GRADE") == "C"
    lenses = {"entity_selection": [0, 1]}
    mass = ComposableMassModel(template, folder, load_posterior_samples=True, **lenses)
    space = ParameterSpace(results.job)
    for theta, parameters in (
        (results.best_sample, mass.param_list),
        (results.samples[-1], mass.post_param_list[-1]),
    ):
        mass.param_list = parameters
        x, y = mass.ray_shooting(-X, Y)
        assert np.allclose([-x, y], Lens(space.values(theta).mass).trace(X, Y), atol=1e-6)
    model = ComposableLensModel(template, folder, {"entity_selection": [2]}, lenses)
    fitted = template.likelihoods[0].get_mask_pixels(folder) == 1
    residuals, _ = model.model_residuals(supersampling=3)
    assert fitted.sum() == results.job.observation.mask.sum()
    assert np.mean(residuals[fitted] ** 2) == pytest.approx(results.best_fit.chi2_nu, abs=0.1)


@pytest.mark.parametrize(
    "matrix, sign",
    [
        ([[1, 0], [0, 1]], 1),
        ([[-1, 0], [0, 1]], -1),
        ([[0, 1], [1, 0]], -1),
        ([[0.8, 0.6], [-0.6, 0.8]], -1),
    ],
)
def test_coolest_for_every_profile_and_orientation(matrix, sign, tmp_path):
    grid = PixelGrid((30, 41), 0.1 * np.array(matrix))
    x, y = grid.coordinates()
    spot = np.exp(-((x - 0.5) ** 2 + (y + 0.3) ** 2) / 0.05)
    mass = [
        SIE,
        {**SIE, "profile": "EPL", "gamma": 2.2, "e1": -0.2},
        {"profile": "SIS", "theta_E": 0.2, "center_x": 1.0, "center_y": 1.0},
        {"profile": "POINT_MASS", "theta_E": 0.1, "center_x": -1.0, "center_y": 0.5},
        {"profile": "SHEAR", "gamma1": -0.03, "gamma2": 0.05},
        {"profile": "SHEAR_GAMMA_PSI", "gamma_ext": 0.04, "psi_ext": 0.4},
        {"profile": "CONVERGENCE", "kappa": 0.1},
    ]
    frame = {"pixel_scale": 0.1} if sign > 0 else {"pixel_matrix": grid.matrix}
    job = slit_hpc.job_from_arrays(spot, np.ones((3, 5)), mass=mass, noise_map=0 * x + 1, **frame)
    files = coolest_files(
        coolest_conventions.mass_profiles(job, np.zeros((3, 0))),
        coolest_conventions.pictures(
            job, Reconstruction(spot, grid, spot, spot, 1.0, spot), np.zeros(0)
        ),
        None,
        None,
        {},
    )
    write_folder(tmp_path, files)
    template = get_coolest_object(str(tmp_path / "model"))
    theirs = ComposableMassModel(template, entity_selection=list(range(len(mass))))
    x0, y0 = coolest_conventions.origin_of(job)
    beta_x, beta_y = theirs.ray_shooting(sign * (X - x0), Y - y0)
    lens = ParameterSpace(job).values(np.zeros(0)).mass
    ours = np.subtract(Lens(lens).trace(X, Y), Lens(lens[4:]).trace(np.array([x0]), np.array([y0])))
    assert np.allclose([sign * beta_x, beta_y], ours, atol=1e-6) and abs(x0) + abs(y0) < 0.06
    pixels = template.observation.pixels
    image = pixels.get_pixels()
    for axis, ends, expected in (
        (0, pixels.field_of_view_x, sign * (0.5 - x0)),
        (1, pixels.field_of_view_y, -0.3 - y0),
    ):
        centres = np.linspace(*ends, 2 * len(image) + 1)[1::2]
        assert np.average(centres, weights=image.sum(axis)) == pytest.approx(expected, abs=0.003)
    if 0 in matrix[0]:  # aligned pixels are copied, not interpolated
        assert image.max() == pytest.approx(spot.max())


@pytest.mark.parametrize(
    "extra, cause",
    [
        ({"profile": "NFW", "Rs": 5, "alpha_Rs": 0.5}, "mass1 is NFW"),
        ({"profile": "SHEAR", "gamma1": 0.1, "gamma2": 0, "ra_0": 1}, "ra_0 = 1"),
    ],
)
def test_coolest_refuses_what_it_cannot_hold(results, extra, cause):
    ones = np.ones((9, 9))
    other = slit_hpc.job_from_arrays(ones, ones, mass=[SIE, extra], noise_map=ones, pixel_scale=0.1)
    with pytest.raises(InputError, match=cause):
        coolest_conventions.mass_profiles(replace(results.job, mass=other.mass), np.zeros((2, 0)))
