"""The text of a job: its encodings, its model and its mistakes."""

import math

import numpy as np
import pytest

from slit_hpc import InputError, load_job
from slit_hpc.io.jobfile.from_arrays import job_from_arrays
from slit_hpc.model.components import Free, Tied
from slit_hpc.model.size_limits import check_source_grid
from tests.job_files import DATA, MASS, Folder, assert_same, gaussian

SERSIC = '[[{}]]\nprofile = "SERSIC"\nR_sersic = 0.3\nn_sersic = 1\n'


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(folder, encoding, newline):
    clean = folder.load(top="# Sérsic")
    clean.path.write_bytes(clean.text.replace("\n", newline).encode(encoding))
    assert_same(load_job(clean.path), clean)


@pytest.mark.parametrize("case", [str.upper, str.lower, str.title])
def test_letter_case_of_keys_words_and_files(folder, case):
    clean = folder.load(model=MASS + '[source]\nsolver = "threshold"')
    clean.path.write_text(case(clean.text).replace(case("false"), "false"))
    assert_same(load_job(clean.path), clean)


def test_paths_are_relative_to_the_job_and_may_come_from_windows(folder, monkeypatch):
    (folder.path / "my data").mkdir()
    folder.fits("my data/a[1]", np.ones((12, 10)))
    monkeypatch.chdir("/")
    for name in (r"'my data\a[1].fits'", '"./my data/a[1].fits[0] "'):
        assert folder.observe(data=DATA.replace('"image.fits"', name)).image.shape == (12, 10)


def test_parameters_follow_the_registry(folder):
    head, lines = MASS.split("\n")[:2], MASS.split("\n")[2:]
    job = folder.load(model="\n".join(head + lines[::-1]))
    assert list(job.mass[0].parameters) == ["theta_E", "e1", "e2", "center_x", "center_y"]
    assert job.free() == {"mass0.theta_E": Free(1, 0.5, 1.5), "mass0.e2": Free(0, -0.3, 0.3)}


@pytest.mark.parametrize(
    "text, parameter",
    [
        ("2", 2.0),
        ("{ min = 1, max = 2 }", Free(1.5, 1, 2)),
        ('{ prior = "log-uniform", min = 1, max = 4 }', Free(2, 1, 4, "log_uniform")),
        ("{ mean = 1, sd = 0.1 }", Free(1, 0, math.inf, "gaussian", 1, 0.1)),
        ('{ prior = "Gaussian", value = 1, sd = 2, max = 3 }', Free(1, 0, 3, "gaussian", 1, 2)),
        ('{ tie = "MASS0.theta_e" }', Tied("mass0.theta_E")),
    ],
)
def test_priors(folder, text, parameter):
    job = folder.load(model=f'{MASS}[[mass]]\nprofile = "SIS"\ntheta_E = {text}')
    assert job.mass[1].parameters["theta_E"] == parameter


def test_chains_of_ties_end_at_an_untied_parameter(folder):
    ties = 'center_x = { tie = "mass0.center_y" }\ncenter_y = { tie = "mass0.e2" }'
    assert folder.load(model=MASS + ties).mass[0].parameters["center_x"] == Tied("mass0.e2")


def test_source_light_alone_means_an_analytic_source(folder):
    model = MASS + SERSIC.format("source_light")
    assert folder.load(model=model).source.solver == "analytic"
    assert (
        folder.load(model=model + '[source]\nsolver = "reweighted"').source.solver == "reweighted"
    )


def test_plugin_beside_the_job(folder):
    (folder.path / "sheet.py").write_text(
        "import slit_hpc\n"
        "slit_hpc.register_mass_profile('READER_SHEET', lambda x, y, k: (k * x, k * y))"
    )
    job = folder.load(
        top='plugins = ["sheet.py"]', model='[[mass]]\nprofile = "reader_sheet"\nk = 1'
    )
    assert job.plugins == (str(folder.path / "sheet.py"),) and job.mass[0].parameters == {"k": 1}


@pytest.mark.parametrize(
    "more, message",
    [
        ("centre_x = 0", "'mass0.centre_x'; did you mean center_x?"),
        ("E1 = 0", "mass0.e1 is given twice"),
        ("center_x = nan", "center_x = nan: must be a finite number"),
        ("center_x = true", "center_x = true: must be a number"),
        ("center_x = 0,5", "line 20.*decimal point"),
        ("center_x = −0.5", "plain hyphen"),
        ("center_x = { value = 0 }", "needs min and max"),
        ("center_x = { value = 2, min = 0, max = 1 }", "value = 2: is outside.*from 0 to 1"),
        ("center_x = { min = 1, max = 1 }", "min must be below max"),
        ("center_x = { mean = 0, sigma = 1 }", "did you mean sd?"),
        ("center_x = { mean = 0, sd = 0 }", "sd = 0: must be above 0"),
        ('center_x = { min = 0, max = 1, prior = "log_uniform" }', "needs min above 0"),
        ('center_x = { tie = "mass0.center_x" }', "loop: mass0.center_x -> mass0.center_x"),
        ('center_x = { tie = "mass1.e1" }', "not a parameter; did you mean mass0.e1?"),
        ('[[mass]]\nprofile = "SHAER"', 'mass1.profile = "SHAER".*did you mean SHEAR?'),
        ('[[mass]]\nprofile = "SHEAR"', r"mass1 \(SHEAR\) is missing gamma1, gamma2"),
        ('[[mass]]\nprofile = "SHEAR"\ngamma1 = 0', "add a line like gamma2 = { value"),
        (
            '[[mass]]\nprofile = "SHEAR"\ngamma1 = 0\ngamma2 = { prior = "normal" }',
            "did you mean gaussian",
        ),
        ("[[mass]]\ntheta_E = 1", "mass1.profile is missing"),
        ('[[mass]]\nprofile = "SIS"\ntheta_E = -1', "theta_E = -1: must be a finite number >= 0"),
        ('[[mass]]\nprofile = "SIS"\ntheta_E = { min = -1, max = 1 }', "min = -1"),
        ('[[mass]]\nprofile = "SIS"\ntheta_E = { tie = "mass0.e2" }', "must be >= 0, but is tied"),
        ('[[mass]]\nprofile = "SIE"\ntheta_E = 1\ne1 = 0.8\ne2 = 0.8', "must be below 1"),
        (SERSIC.format("lens_light") + "amp = 3", "leave out the amplitude"),
        ('[[lens_light]]\nprofile = "STARLETS"\nn_scales = 2.5', "whole number from 2"),
        ("[sorce]", "did you mean source?"),
        ("[source]\nr_pix = []", "at least one"),
        ("[source]\nr_pix = [0.5]", "at least 1"),
        ("[source]\nr_pix = [2, 2.0]", "twice"),
        ("[source]\nr_pix = 1000", "would take about 115.2 GB"),
        ('[source]\nnorm = "l0"', "only to the threshold solver"),
        ('[source]\nsolver = "analytic"', r"needs at least one \[\[source_light"),
        ("[sampler]\nwalkers = 3", "need at least 4"),
        ("[sampler]\nwalkers = 1000000", "would take about 480.0 GB"),
        ("[redshifts]\nlens = 1\nsource = 0.5", "must be above redshifts.lens"),
        ("[truth]\nmass0.thetaE = 1", "did you mean mass0.theta_E?"),
    ],
)
def test_mistakes_in_the_model_are_named(folder, more, message):
    with pytest.raises(InputError, match=f"job.toml: .*{message}"):
        folder.load(model=MASS + more)


@pytest.mark.parametrize(
    "parts, message",
    [
        ({"noise": ""}, "exactly one of noise_map.*has none"),
        ({"noise": 'background_rms = 1\nnoise_map = "a"'}, "has noise_map and background_rms"),
        ({"noise": "background_rms = -1"}, "background_rms = -1: must be above 0"),
        ({"noise": 'background_rms = "0.5"'}, "no quotes"),
        ({"noise": 'noise_map = "a"\nexposure_time = 1'}, "exposure_time = 1: applies only"),
        ({"data": DATA.replace("psf.fits", "gone.fits")}, "data.psf.*no such file: .*gone.fits"),
        ({"data": DATA.replace("0.1", "0")}, "pixel_scale = 0: must be"),
        ({"data": DATA.replace('"image.fits"', "“image.fits”")}, "straight quotes"),
        ({"data": DATA.replace("image.fits", r"C:\Users\image.fits")}, "write paths with /"),
        ({"model": ""}, r"no \[\[mass\]\]"),
        ({"top": "format_version = 4"}, "reads up to 3"),
        ({"top": 'plugins = ["gone.py"]'}, "no such file"),
    ],
)
def test_other_mistakes_are_named(folder, parts, message):
    with pytest.raises(InputError, match=message):
        folder.load(**parts)


@pytest.mark.parametrize(
    "name, message", [("gone.toml", "No such"), (".", "Is a dir"), ("psf.fits", "not a TOML")]
)
def test_what_is_no_job_file(folder, name, message):
    with pytest.raises(InputError, match=message):
        load_job(folder.path / name)


@pytest.mark.slow
def test_the_largest_real_images_pass():
    lens = {"profile": "SIS", "theta_E": 1}
    image = np.zeros((2000, 2000), np.float32)
    job = job_from_arrays(image, gaussian(159, 3), pixel_scale=0.004, background_rms=1, mass=[lens])
    assert job.source.r_pix == (2, 3, 4, 5)
    with pytest.raises(InputError, match="r_pix = 10: a source grid 20000 pixels across.*61.0 GB"):
        check_source_grid(job, 10)


def test_reference_jobs(shared):
    jobs = {f"{p.parent.name}/{p.stem}": load_job(p) for p in shared.glob("data/*/job*.toml")}
    assert len(jobs) >= 6
    for name, job in jobs.items():  # the core of the real lenses' PSF is off its middle
        assert [note[:14] for note in job.origin.notes] == ["the PSF's core"] * ("slacs" in name)
    grid = jobs["slacs_J1250/job"].observation.grid
    np.testing.assert_allclose(grid.matrix, np.diag([-0.0465, 0.0465]), atol=1e-5)
