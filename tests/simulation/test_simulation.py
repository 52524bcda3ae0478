"""Mocks, against closed forms and lenstronomy."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import signal

from slit_hpc.io.jobfile.reader import load_job
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.parameters import ComponentValues, ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.profiles.lens import Lens
from slit_hpc.simulation.camera import blurred, drizzle_correlation, point_image, unit_noise
from slit_hpc.simulation.demo import demo_job, demo_mock
from slit_hpc.simulation.picture import pixel_means, sdr
from slit_hpc.simulation.render import lensed_image
from slit_hpc.simulation.suite import make_mock


def gaussian(grid, sigma, x0=0.0, y0=0.0):
    x, y = grid.coordinates()
    return np.exp(-0.5 * ((x - x0) ** 2 + (y - y0) ** 2) / sigma**2)


@pytest.fixture(scope="module")
def suite():
    return [make_mock(index, seed=3) for index in range(10)]


@pytest.fixture
def galaxy_file(tmp_path):
    grid = PixelGrid.square((61, 81), 1.0)
    values = gaussian(grid, 8) + 2 * gaussian(grid, 2, 11, 5)
    values[0, 0] = np.nan
    fits.writeto(tmp_path / "galaxy.fits", values.astype(">f4"))
    return tmp_path / "galaxy.fits"


def test_an_sis_magnifies_a_centred_gaussian_as_it_should():
    fine = PixelGrid.square((201, 201), 0.005)
    source = Picture(gaussian(fine, 0.1), fine)
    lens = Lens((ComponentValues("", "SIS", {"theta_E": 1.0}),))
    image = lensed_image(lens, source, PixelGrid.square((40, 50), 0.08), np.ones((3, 3)) / 9)
    mean_of_two_over_beta = 2 * math.sqrt(math.pi / 2) / 0.1
    assert image.sum() / source.flux(0.08) == pytest.approx(mean_of_two_over_beta, rel=1e-3)


def test_pixel_means_resolve_a_cusp():
    grid = PixelGrid.square((21, 21), 1.0)
    centre = pixel_means(lambda x, y: 1 / np.hypot(x, y), grid)[10, 10]
    assert centre == pytest.approx(4 * math.asinh(1), rel=0.02)


def test_blurring_is_a_convolution():
    rng = np.random.default_rng(0)
    image, psf = rng.random((9, 14)), rng.random((5, 17))
    np.testing.assert_allclose(blurred(image, psf), signal.convolve2d(image, psf, "same"))


def test_a_point_image_is_the_moved_psf():
    psf = gaussian(PixelGrid.square((21, 25), 1.0), 1.6)
    expected = gaussian(PixelGrid.square((31, 41), 1.0), 1.6, 3.3, -1.6)
    np.testing.assert_allclose(point_image((31, 41), 23.3, 13.4, psf), expected, atol=1e-5)


def test_placing_a_picture_moves_turns_and_resizes_it():
    grid = PixelGrid.square((101, 121), 1.0)
    blobs = Picture(3 * gaussian(grid, 6, 2, 3) + gaussian(grid, 6, 22, 3), grid)
    placed = blobs.placed((0.3, -0.2), 0.25, math.pi / 2)
    assert placed.centroid() == pytest.approx((0.3, -0.2))
    assert placed.half_light_radius() == pytest.approx(0.25)
    above = -0.2 + 15 * 0.25 / blobs.half_light_radius()
    assert placed(np.array([0.3]), np.array([above])) == pytest.approx(1.0, abs=0.02)


def test_sdr_uses_plain_norms_on_the_truths_grid():
    coarse, fine = PixelGrid.square((30, 30), 0.1), PixelGrid.square((301, 321), 0.0125, (0.1, 0))
    truth = Picture(gaussian(coarse, 0.3), coarse)
    assert sdr(truth, Picture(0.9 * gaussian(fine, 0.3), fine)) == pytest.approx(10, abs=0.02)


def test_noise_has_the_correlation_that_is_stated():
    correlation = drizzle_correlation(0.25)
    noise = unit_noise((300, 400), correlation, np.random.default_rng(0))
    measured = signal.correlate(noise, noise[2:-2, 2:-2], "valid") / noise[2:-2, 2:-2].size
    np.testing.assert_allclose(measured, correlation, atol=0.02)
    assert correlation[2, 3] == pytest.approx(4 / 9)


def test_the_suite_varies_and_repeats(suite):
    assert len({(m.traits["source"], m.traits["lens"]) for m in suite}) == 10
    for trait in ("configuration", "pixel_scale", "snr"):
        assert len({m.traits[trait] for m in suite}) >= 3
    again, other = make_mock(4, seed=3), make_mock(4, seed=3, draw=1)
    assert np.array_equal(again.job.observation.image, suite[4].job.observation.image)
    assert other.truth.parameters == again.truth.parameters
    assert not np.array_equal(other.job.observation.image, again.job.observation.image)


def test_mocks_have_the_noise_and_the_depth_that_they_claim(suite):
    for mock in suite:
        observation = mock.job.observation
        assert 60 <= len(observation.image) <= 100
        assert np.std((observation.image - mock.truth.image) / observation.noise) == pytest.approx(
            1, abs=0.05
        )
        snr = np.linalg.norm((mock.truth.lensed_source / observation.noise)[observation.mask])
        assert snr == pytest.approx(mock.traits["snr"], rel=0.02)


def test_jobs_hold_the_truth_within_their_priors_and_nowhere_else(suite):
    rough = make_mock(1, start="rough", lens_light=True, quasar="LENSED_POSITION")
    assert rough.job.free()["mass0.e1"].value == 0
    for mock in [*suite, rough, make_mock(2, quasar="SOURCE_POSITION")]:
        assert not mock.job.truth
        for name, prior in mock.job.free().items():
            true = mock.truth.parameters[name]
            assert prior.min < true < prior.max
            assert true not in (prior.value, (prior.min + prior.max) / 2)


def test_quasar_images_solve_the_lens_equation_and_carry_their_flux():
    mock = make_mock(0, quasar="SOURCE_POSITION", configuration="quad")
    values = ParameterSpace(mock.job).values(np.array(list(mock.truth.parameters.values())))
    x, y, flux = mock.truth.point_images.T
    beta = [[value] * 4 for value in values.point_source[0].values.values()]
    np.testing.assert_allclose(Lens(values.mass).trace(x, y), beta, atol=1e-9)
    assert mock.truth.point_sources.sum() == pytest.approx(flux.sum(), rel=1e-3)


def test_ignoring_the_correlation_changes_only_the_job():
    known, ignored = (
        make_mock(0, noise=noise).job.observation for noise in ("correlated", "correlation-ignored")
    )
    assert np.array_equal(known.image, ignored.image)
    assert known.correlation is not None and ignored.correlation is None


@pytest.mark.filterwarnings("ignore::DeprecationWarning:lenstronomy.*")
def test_lenstronomy_renders_the_same_mock(galaxy_file):
    pytest.importorskip("lenstronomy")
    ours, theirs = (
        make_mock(0, galaxies=[galaxy_file], lens="EPL", renderer=renderer)
        for renderer in ("slit_hpc", "lenstronomy")
    )
    difference = (ours.truth.image - theirs.truth.image) / ours.job.observation.noise
    assert 0 < np.abs(difference).max() < 0.05
    assert theirs.true_fluxes() == pytest.approx(ours.true_fluxes(), rel=1e-3)


def test_simulate_writes_a_job_and_its_truth(cli, tmp_path, galaxy_file):
    out = tmp_path / "mock"
    flags = [
        "--lens-light",
        "--quasar",
        "source_position",
        "--noise",
        "correlated",
        "--theta-e",
        "1.1",
    ]
    printed = cli("simulate", "--out", out, "--galaxy", galaxy_file, *flags, "--json").json
    job, truth = load_job(printed["job"]), json.loads((out / "truth.json").read_text())
    assert job.truth == truth["parameters"] and job.truth["mass0.theta_E"] == 1.1
    assert job.lens_light and job.point_source and job.observation.correlation is not None
    source = fits.getdata(out / "truth.fits", "SOURCE")
    assert source.sum() / 9 == pytest.approx(truth["fluxes"]["source"], rel=1e-3)
    residual = job.observation.image - fits.getdata(out / "truth.fits", "MODEL")
    assert np.std(residual / job.observation.noise) == pytest.approx(1, abs=0.07)

    before = (out / "image.fits").read_bytes()
    assert "already exists" in cli("simulate", "--out", out, status=2).stderr
    assert (out / "image.fits").read_bytes() == before


def test_simulate_writes_the_demo(cli, tmp_path):
    job = load_job(cli("simulate", "--demo", "--out", tmp_path, "--json").json["job"])
    assert np.array_equal(job.observation.image, demo_mock.__wrapped__().job.observation.image)
    assert job.truth == demo_job().truth and job.source == replace(job.source, r_pix=(2, 3))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--galaxy absent.fits", "galaxy absent.fits: no such file"),
        ("--theta-e 2 --pixels 40", "raise --pixels"),
        ("--theta-e 0", "from 0.3 to 100"),
        ("--pixels 100000", "memory"),
        ("--quasar SOURCE_POSITION --configuration ring", "double or a quad"),
        ("--galaxy a.fits --source smooth", "one source"),
        ("--demo --lens EPL", "--demo"),
    ],
)
def test_simulate_refuses_bad_flags(cli, tmp_path, flags, message):
    assert message in cli("simulate", "--out", tmp_path / "m", *flags.split(), status=2).stderr
    assert not (tmp_path / "m").exists()
