"""The bridge, against images and likelihoods from lenstronomy itself."""

import copy

import numpy as np
import pytest
from scipy import ndimage

from slit_hpc import InputError, from_lenstronomy, load_job, to_lenstronomy
from slit_hpc.io.job_writer import save_job
from slit_hpc.model.components import Free, Tied
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.sampling.posterior import reconstruct
from tests.job_files import gaussian

pytest.importorskip("lenstronomy")
pytestmark = pytest.mark.filterwarnings("ignore:::lenstronomy.*")

LENS = [
    {"theta_E": 1.0, "gamma": 2.1, "e1": 0.1, "e2": -0.05, "center_x": 0.3, "center_y": -0.2},
    {"gamma1": 0.03, "gamma2": 0.02, "ra_0": 0, "dec_0": 0},
]
SOURCE = {
    "amp": 40.0,
    "R_sersic": 0.3,
    "n_sersic": 1.0,
    "e1": 0.1,
    "e2": 0.2,
    "center_x": 0.4,
    "center_y": -0.1,
}
SHAPELETS = {
    "amp": np.array([50.0, 20, -10]),
    "n_max": 1,
    "beta": 0.2,
    "center_x": 0.3,
    "center_y": -0.3,
}
GAUSSIANS = {
    "amp": [8.0, 12.0],
    "sigma": [0.3, 0.7],
    "e1": -0.1,
    "e2": 0.1,
    "center_x": 0.3,
    "center_y": -0.2,
}
POINTS = {
    "ra_image": np.array([1.2, -0.6]),
    "dec_image": np.array([0.3, -0.7]),
    "point_amp": [9, 4],
}
MODEL = {
    "lens_model_list": ["EPL", "SHEAR"],
    "source_light_model_list": ["SERSIC_ELLIPSE", "SHAPELETS"],
    "lens_light_model_list": ["MULTI_GAUSSIAN_ELLIPSE", "UNIFORM"],
    "point_source_model_list": ["LENSED_POSITION"],
}
RESULT = {
    "kwargs_lens": LENS,
    "kwargs_source": [SOURCE, SHAPELETS],
    "kwargs_lens_light": [GAUSSIANS, {"amp": 0.5}],
    "kwargs_ps": [POINTS],
}
PSF = {"psf_type": "PIXEL", "kernel_point_source": gaussian(15, 1.5)}


def render(kwargs_data, kwargs_psf, kwargs_model, kwargs_result, **_):
    from lenstronomy.Util.class_creator import create_im_sim

    band = [
        kwargs_data,
        kwargs_psf,
        {"supersampling_factor": 3, "point_source_supersampling_factor": 5},
    ]
    model = create_im_sim([band], "single-band", kwargs_model)
    return model.image(**copy.deepcopy(kwargs_result))


@pytest.fixture(scope="module")
def data():
    """A turned and mirrored frame whose centre is not the origin."""
    matrix = 0.1 * np.array([[-0.8, 0.6], [0.6, 0.8]])
    x, y = (0.25, -0.15) - matrix @ (22, 22)
    kwargs = {"image_data": np.zeros((45, 45)), "background_rms": 0.02, "exposure_time": 500.0}
    kwargs.update(transform_pix2angle=matrix, ra_at_xy_0=x, dec_at_xy_0=y)
    return {**kwargs, "image_data": render(kwargs, PSF, MODEL, RESULT)}


def test_coordinates_and_noise_are_lenstronomys(data):
    from lenstronomy.Data.imaging_data import ImageData

    shifted = {**data, "ra_shift": 0.1, "image_data": data["image_data"][:, :40] - 0.01}
    theirs, ours = ImageData(**shifted), from_lenstronomy(shifted, PSF, MODEL, RESULT).observation
    np.testing.assert_allclose(ours.noise**2, theirs.C_D)
    rows, columns = np.indices(ours.grid.shape).reshape(2, -1)
    np.testing.assert_allclose(
        ours.grid.to_sky(columns, rows), theirs.map_pix2coord(columns, rows), atol=1e-11
    )


def test_gaussian_psf_blurs_alike(data):
    psf = {"psf_type": "GAUSSIAN", "fwhm": 0.3, "pixel_size": 0.1}
    kernel = from_lenstronomy(data, psf, MODEL, RESULT).observation.psf
    model = {"lens_light_model_list": ["SERSIC_ELLIPSE"]}
    theirs, ours = (
        render(data, kwargs, model, {"kwargs_lens_light": [SOURCE]})
        for kwargs in (psf, {**PSF, "kernel_point_source": kernel})
    )
    assert np.abs(ours - theirs).max() < 1e-3 * theirs.max()


def test_analytic_model_goes_there_and_back(data, tmp_path):
    job = load_job(save_job(from_lenstronomy(data, PSF, MODEL, RESULT), tmp_path))
    solved = reconstruct(job, 3)
    assert job.source.solver == "analytic" and solved.chi2_nu < 0.02
    back = to_lenstronomy(job, reconstruction=solved)
    result = back["kwargs_result"]
    assert result["kwargs_lens"] == LENS
    assert result["kwargs_source"][0]["amp"] == pytest.approx(SOURCE["amp"], rel=0.02)
    np.testing.assert_allclose(result["kwargs_source"][1]["amp"], SHAPELETS["amp"], atol=1)
    np.testing.assert_allclose(result["kwargs_lens_light"][0]["amp"], GAUSSIANS["amp"], rtol=0.03)
    np.testing.assert_allclose([p["point_amp"][0] for p in result["kwargs_ps"]], [9, 4], rtol=0.02)
    assert np.abs(render(**back) - solved.model).max() < 0.01 * solved.model.max()


def test_pixelated_source_is_rendered_alike(data):
    model = {"lens_model_list": ["EPL", "SHEAR"], "source_light_model_list": ["SERSIC_ELLIPSE"]}
    clean = render(data, PSF, model, {"kwargs_lens": LENS, "kwargs_source": [SOURCE]})
    noisy = clean + np.random.default_rng(0).normal(0, 0.02, clean.shape)
    model["source_light_model_list"] = ["SLIT_STARLETS"]
    result = {"kwargs_lens": LENS, "kwargs_source": [{"n_scales": 5, "n_pixels": 8100, "scale": 1}]}
    job = from_lenstronomy({**data, "image_data": noisy}, PSF, model, result)
    assert (job.source.solver, job.source.n_scales, job.source_light) == ("reweighted", 5, ())
    solved = reconstruct(job, 3)
    again = render(**to_lenstronomy(job, reconstruction=solved))
    assert np.linalg.norm(again - solved.model) < 0.03 * np.linalg.norm(solved.model)


def test_quasar_flux_is_demagnified(data):
    model = {"lens_model_list": ["EPL", "SHEAR"], "source_light_model_list": ["SERSIC_ELLIPSE"]}
    model.update(point_source_model_list=["SOURCE_POSITION"], fixed_magnification_list=[True])
    quasar = {"ra_source": 0.33, "dec_source": -0.18, "source_amp": 3.0}
    result = {"kwargs_lens": LENS, "kwargs_source": [SOURCE], "kwargs_ps": [quasar]}
    job = from_lenstronomy(
        {**data, "image_data": render(data, PSF, model, result)}, PSF, model, result
    )
    back = to_lenstronomy(job, reconstruction=reconstruct(job, 3))["kwargs_result"]
    assert back["kwargs_ps"] == [pytest.approx(quasar, rel=0.02)]


def bounded(start, fixed):
    ends = ([{k: np.add(v, step) for k, v in s.items()} for s in start] for step in (-0.2, 0.2))
    return [start, [{}] * len(start), fixed, *ends]


def test_free_parameters_are_those_of_lenstronomys_sampler(data):
    from lenstronomy.Sampling.parameters import Param

    light = {"amp": 1, "R_sersic": 0.5, "n_sersic": 3, "center_x": 0.3, "center_y": -0.2}
    model = {"lens_model_list": ["EPL", "SHEAR"], "lens_light_model_list": ["SERSIC"]}
    params = {
        "lens_model": bounded(LENS, [{"gamma": 2.0}, {"ra_0": 0, "dec_0": 0}]),
        "lens_light_model": bounded([light], [{"n_sersic": 4}]),
    }
    constraints = {"joint_lens_with_light": [[0, 0, ["center_x", "center_y"]]]}
    likelihood = {"prior_lens": [[0, "e1", 0.05, 0.02]]}
    job = from_lenstronomy(
        data, PSF, model, params, kwargs_constraints=constraints, kwargs_likelihood=likelihood
    )
    theirs = Param(
        model, params["lens_model"][2], None, params["lens_light_model"][2], **constraints
    )
    named = (name.replace("mass", "lens").split(".") for name in job.free())
    assert [f"{key}_{label}" for label, key in named] == theirs.num_param()[1]
    lens = job.mass[0].parameters
    assert lens["e1"] == Free(0.1, 0.1 - 0.2, 0.1 + 0.2, "gaussian", 0.05, 0.02)
    assert lens["center_x"] == Tied("lens_light0.center_x")
    theta = np.array([p.value for p in job.free().values()]) + 0.01
    ours = to_lenstronomy(job, theta)["kwargs_result"]["kwargs_lens"]
    assert ours == theirs.args2kwargs(theta)["kwargs_lens"]
    assert to_lenstronomy(job, {"mass0.e2": 0.07})["kwargs_result"]["kwargs_lens"][0]["e2"] == 0.07


def test_gaussian_priors_are_those_of_lenstronomys_likelihood(data):
    """Two are on one parameter, one on a joint parameter, and one on the source grid's offset."""
    from lenstronomy.Sampling.Likelihoods.prior_likelihood import PriorLikelihood

    light = {"amp": 1, "R_sersic": 0.5, "n_sersic": 3, "center_x": 0.3, "center_y": -0.2}
    special = bounded([{"delta_x_source_grid": 0.0}], [{}])
    params = {
        "lens_model": bounded(LENS, [{}, {"ra_0": 0, "dec_0": 0}]),
        "lens_light_model": bounded([light], [{}]),
        "special": [part[0] for part in special],
    }
    priors = {
        "prior_lens": [[0, "e1", 0.05, 0.02], [0, "e1", 0.1, 0.04], [0, "center_x", 0.25, 0.03]],
        "prior_special": [["delta_x_source_grid", 0.01, 0.02]],
    }
    idle = {"check_bounds": True, "source_marg": False, "image_position_uncertainty": 0.004}
    job = from_lenstronomy(
        data,
        PSF,
        {"lens_model_list": ["EPL", "SHEAR"], "lens_light_model_list": ["SERSIC"]},
        params,
        kwargs_constraints={"joint_lens_with_light": [[0, 0, ["center_x"]]]},
        kwargs_likelihood=priors | idle,
    )
    space, gaps = ParameterSpace(job), []
    for theta in space.start, space.start + 0.07:
        lens = to_lenstronomy(job, theta)["kwargs_result"]["kwargs_lens"]
        offset = {"delta_x_source_grid": theta[space.names.index("source.offset_x")]}
        theirs = PriorLikelihood(**priors).logL(lens, kwargs_special=offset)
        gaps.append(space.log_prior(theta) - theirs)
    assert gaps[0] == pytest.approx(gaps[1])


def test_a_job_has_none_of_the_defaults_that_lenstronomys_model_lacks(data, tmp_path):
    """The PSF is off centre, and the noise is correlated and three times what is stated."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 0.15, (45, 45)), 0.7)
    given = {**data, "image_data": noise, "noise_map": np.full((45, 45), 0.02)}
    kernel = gaussian(15, 1.5, 0.6)
    job = from_lenstronomy(given, {**PSF, "kernel_point_source": kernel}, MODEL, RESULT)
    for own in job, load_job(save_job(job, tmp_path)):
        seen = own.observation
        assert not (own.multipoles or seen.psf_error or seen.effective_psf)
        assert seen.correlation is None and seen.mask.all()
        for ours, theirs in (seen.psf, kernel), (seen.noise, 0.02), (seen.image, noise):
            np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_the_psfs_variance_is_carried_over(data):
    kernel = 5 * PSF["kernel_point_source"]
    psf = {**PSF, "kernel_point_source": kernel, "psf_variance_map": (0.1 * kernel) ** 2}
    seen = from_lenstronomy(data, psf, MODEL, RESULT).observation
    np.testing.assert_allclose(seen.psf_error.variance, (0.1 * seen.psf) ** 2)
    assert seen.psf_error.width == 0


def test_slitronomy_settings(data, caplog):
    settings = {"supersampling_factor_source": 2, "min_threshold": 2.5, "num_iter_source": 15}
    settings.update(threshold_increment_high_freq=2, num_iter_weights=2, random_seed=7)
    special = bounded([{"delta_x_source_grid": 0.0}], [{"delta_y_source_grid": 0.01}])
    params = {"kwargs_lens": LENS, "special": [part[0] for part in special]}
    model = {"lens_model_list": ["EPL", "SHEAR"]}
    job = from_lenstronomy(data, PSF, model, params, kwargs_pixelbased=settings, solver="threshold")
    s = job.source
    assert (s.r_pix, s.threshold, s.finest_threshold) == ((2,), 2.5, 4.5)
    assert (s.iterations, s.reweightings) == (15, 1)
    assert (s.offset_x, s.offset_y) == (Free(0, -0.2, 0.2), 0.01)
    assert "not carried over: random_seed" in caplog.text


@pytest.mark.parametrize(
    "model, keywords, message",
    [
        ({"multi_plane": True}, {}, "multi_plane"),
        ({"lens_model_list": ["NIE", "SHEAR"]}, {}, "NIE.*allowed"),
        ({"lens_model_list": ["EPL"]}, {}, "one dictionary for each"),
        ({}, {"kwargs_constraints": {"solver_type": "PROFILE_SHEAR"}}, "solver_type"),
        ({}, {"kwargs_constraints": {"linear_solver": False}}, "linear_solver"),
        *(
            ({}, {"kwargs_likelihood": {key: value}}, key)
            for key, value in {
                "prior_source_lognormal": [[0, "R_sersic", -1.0, 0.1]],
                "prior_ps_kde": [[0, "ra_image", np.ones(9)]],
                "prior_special": [["D_dt", 3000, 100]],
                "flux_ratio_likelihood": True,
                "source_position_tolerance": 0.01,
                "source_marg": True,
                "image_likelihood": False,
                "bands_compute": [False],
                "image_likelihood_mask_list": [np.ones((45, 45))] * 2,
                "a_term_of_a_later_release": True,
            }.items()
        ),
    ],
)
def test_what_has_no_counterpart_is_refused(data, model, keywords, message):
    with pytest.raises(InputError, match=message):
        from_lenstronomy(data, PSF, MODEL | model, RESULT, **keywords)


@pytest.mark.parametrize(
    "name",
    [
        "MULTIPOLE",
        "SIE",
        "EPL",
        "SHEAR_GAMMA_PSI",
        "NFW",
        "TNFW",
        "PJAFFE",
        "NFW_ELLIPSE_POTENTIAL",
    ],
)
def test_every_key_that_lenstronomy_lists_goes_there_and_back(data, name):
    from lenstronomy.LensModel.lens_model import LensModel

    model = LensModel([name])
    known = {"m": 4, "gamma": 2.1, "r_E": 1.0}
    values = {key: known.get(key, 0.2) for key in model.lens_model.func_list[0].param_names}
    lists = {"lens_model_list": [name]}, {"kwargs_lens": [values]}
    back = to_lenstronomy(from_lenstronomy(data, {"psf_type": "NONE"}, *lists))
    assert back["kwargs_result"]["kwargs_lens"] == [values]
