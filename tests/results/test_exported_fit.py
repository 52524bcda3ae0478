"""A fit with multipoles and a GALAXY, drawn again by lenstronomy and read back from COOLEST."""

from dataclasses import replace

import numpy as np
import pytest
from coolest.api.composable_models import ComposableLightModel, ComposableMassModel
from coolest.api.util import get_coolest_object
from scipy import signal

from slit_hpc import Fit, Posterior, job_from_arrays, to_lenstronomy
from slit_hpc.model.job_tables import SearchRecord
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.exports import coolest_conventions
from slit_hpc.results.exports.coolest_file import coolest_files
from slit_hpc.results.folder import write_folder
from tests.band_helpers import named
from tests.job_files import gaussian
from tests.results.test_lenstronomy import render

pytestmark = pytest.mark.filterwarnings("ignore:::lenstronomy.*")

SIDE, SCALE, NOISE = 41, 0.08, 0.01
CENTRE = {"center_x": 0.04, "center_y": -0.02}
SIE = {"theta_E": 0.9, "e1": -0.08, "e2": 0.13, **CENTRE}
BOXY = {"m": 4, "a_m": 0.012, "phi_m": 0.3, **CENTRE}
X, Y = np.random.default_rng(0).uniform(-1.3, 1.3, (2, 200))


@pytest.fixture(scope="module")
def job():
    """East is to the left. The mass is boxy and lopsided, and so is the galaxy's light."""
    corner, psf = SCALE * (SIDE - 1) / 2, gaussian(11, 1.1)
    frame = {"transform_pix2angle": np.diag([-SCALE, SCALE]), "ra_at_xy_0": corner}
    data = {"image_data": np.zeros((SIDE, SIDE)), "dec_at_xy_0": -corner, **frame}
    galaxy = {"amp": 25, "R_sersic": 0.6, "n_sersic": 2, "e1": -0.05, "e2": 0.1, **CENTRE}
    source = {**galaxy, "amp": 60, "R_sersic": 0.12, "n_sersic": 1, "center_x": 0.1}
    model = {
        "lens_model_list": ["SIE", "MULTIPOLE", "MULTIPOLE"],
        "source_light_model_list": ["SERSIC_ELLIPSE"],
        "lens_light_model_list": ["SERSIC_ELLIPSE"] * 2,
    }
    result = {
        "kwargs_lens": [SIE, BOXY, {**BOXY, "m": 3}],
        "kwargs_source": [source],
        "kwargs_lens_light": [galaxy, {**galaxy, "amp": 2, "center_y": 0.08}],
    }
    image = render(data, {"psf_type": "PIXEL", "kernel_point_source": psf}, model, result)
    job = job_from_arrays(
        image + 0.03 + np.random.default_rng(1).normal(0, NOISE, image.shape),
        psf,
        noise_map=np.full(image.shape, NOISE),
        pixel_matrix=frame["transform_pix2angle"],
        mass=[{"profile": "SIE", **SIE, "theta_E": {"value": 0.9, "min": 0.7, "max": 1.1}}],
        lens_light=[{"profile": "GALAXY", "e1": -0.05, "e2": 0.1, **CENTRE}],
        **dict.fromkeys(("psf_error", "psf_effective", "noise_scale", "correlation"), False),
    )
    return replace(job, search=SearchRecord(0.9, 1000.0))


@pytest.fixture(scope="module")
def fitted(job):
    posterior = Posterior(job, 2)
    return posterior, posterior.reconstruct()


def chi2(image):
    return np.square(image / NOISE).sum()


def drawn(theirs, **changes):
    return render(**theirs | {"kwargs_result": theirs["kwargs_result"] | changes})


def without(theirs, group):
    return {key: value for key, value in theirs["kwargs_model"].items() if group not in key}


def test_lenstronomy_has_the_fitted_multipoles(fitted):
    from lenstronomy.LensModel.lens_model import LensModel

    posterior, fit = fitted
    theirs = to_lenstronomy(posterior.job, posterior.start, fit)
    lens, kwargs = LensModel(theirs["kwargs_model"]["lens_model_list"]), theirs["kwargs_result"]
    whole = Fit(posterior).lens
    rays = lens.ray_shooting(X, Y, kwargs["kwargs_lens"])
    np.testing.assert_allclose(rays, whole.trace(X, Y), atol=1e-6)
    np.testing.assert_allclose(
        lens.potential(X, Y, kwargs["kwargs_lens"]), whole.potential(X, Y), atol=1e-6
    )
    for m in 3, 4:
        found = max((k for k in kwargs["kwargs_lens"][1:] if k["m"] == m), key=lambda k: k["a_m"])
        miss = found["a_m"] * np.exp(1j * m * (found["phi_m"] - BOXY["phi_m"])) - BOXY["a_m"]
        assert abs(miss) < 0.4 * BOXY["a_m"]
    assert theirs["left_out"] == [] and theirs["grade"] in "AB"


@pytest.mark.parametrize("bands", [1, 2], ids=["own multipoles", "shared multipoles"])
def test_lenstronomy_draws_the_fitted_arcs(job, fitted, bands):
    posterior, fit = fitted
    if bands == 2:
        other = job.observation.image + np.random.default_rng(2).normal(0, 1e-3, (SIDE, SIDE))
        both = named(job, job.observation, replace(job.observation, image=other))
        posterior = Posterior(both, 2, posterior.pilot)
        fit = posterior.reconstruct()
    theirs = to_lenstronomy(posterior.job, posterior.start, fit)
    model, result = without(theirs, "lens_light"), theirs["kwargs_result"]
    arcs = render(**theirs | {"kwargs_model": model})
    smooth = render(
        **theirs
        | {"kwargs_model": model | {"lens_model_list": ["SIE"]}}
        | {"kwargs_result": result | {"kwargs_lens": result["kwargs_lens"][:1]}}
    )
    assert chi2(arcs - fit.lensed_source) < 0.03 * chi2(smooth - fit.lensed_source)


def test_lenstronomy_draws_the_fitted_galaxy(fitted):
    posterior, fit = fitted
    theirs = to_lenstronomy(posterior.job, posterior.start, fit)
    model = without(theirs, "source_light")
    assert chi2(render(**theirs | {"kwargs_model": model}) - fit.lens_light) < 20
    *gaussians, free_form = theirs["kwargs_result"]["kwargs_lens_light"]
    plain = {"kwargs_lens_light": [*gaussians, free_form | {"amp": 0}]}
    assert chi2(drawn(theirs | {"kwargs_model": model}, **plain) - fit.lens_light) > 200


def test_what_needs_a_reconstruction_is_named(fitted, caplog):
    theirs = to_lenstronomy(fitted[0].job, fitted[0].start)
    assert "multipoles" in theirs["left_out"][0] and "GALAXY" in theirs["left_out"][1]
    assert theirs["grade"] is None and "lacks the multipoles" in caplog.text


def test_coolest_holds_the_multipoles_and_the_galaxy(fitted, tmp_path):
    posterior, fit = fitted
    job, theta = posterior.job, posterior.start
    masses = coolest_conventions.mass_profiles(job, np.array([theta, theta]))
    pictures = coolest_conventions.pictures(job, fit, theta)
    write_folder(tmp_path, coolest_files(masses, pictures, None, None, {}))
    template = get_coolest_object(str(tmp_path / "model"))
    entities = template.lensing_entities
    assert [entity.name for entity in entities] == ["mass0", "source", "multipoles", "lens_light"]
    grid = entities[2].mass_model[0].parameters["pixels"]
    axis = np.linspace(*grid.field_of_view_x, 2 * grid.num_pix_x + 1)[1::2]
    x, y = np.meshgrid(axis, axis)
    bent_y, bent_x = np.gradient(grid.get_pixels(str(tmp_path)), axis, axis)
    beta_x, beta_y = ComposableMassModel(template, entity_selection=[0]).ray_shooting(x, y)
    whole, ring = (*posterior.space.values(theta).mass, *fit.multipoles.mass), np.hypot(x, y) > 0.4
    misses = np.subtract([bent_x - beta_x, beta_y - bent_y], Lens(whole).trace(-x, y))
    assert np.abs(misses[:, ring]).max() < 0.05 * np.abs(bent_x[ring]).max()
    light = ComposableLightModel(template, str(tmp_path), entity_selection=[3])
    binned = light.surface_brightness().reshape(SIDE, 3, SIDE, 3).mean(axis=(1, 3))
    blurred = signal.fftconvolve(binned, job.observation.psf, "same")
    assert chi2(blurred - fit.lens_light) < 20


def test_an_export_of_no_lensing_warns(job, caplog):
    empty = replace(job.observation, image=np.random.default_rng(3).normal(0, NOISE, (SIDE, SIDE)))
    posterior = Posterior(replace(job.with_observation(empty), lens_light=(), multipoles=None), 2)
    theirs = to_lenstronomy(posterior.job, posterior.start, posterior.reconstruct())
    assert theirs["grade"] == "C" and "Grade C: no lensing found" in caplog.text
