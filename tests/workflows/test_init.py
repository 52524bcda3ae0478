"""`init` on mocks of which it sees only the image and the PSF."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from slit_hpc import load_job
from slit_hpc.simulation.suite import make_mock
from tests import archive_files
from tests.job_files import gaussian


def files(folder, image, psf):
    fits.writeto(folder / "image.fits", image)
    fits.writeto(folder / "psf.fits", psf)
    return folder / "image.fits", folder / "psf.fits", "--out", folder / "job.toml"


@pytest.mark.parametrize(
    "index, choices",
    [
        (0, {"configuration": "quad", "lens_light": True}),
        (1, {"configuration": "double", "noise": "correlated"}),
        (2, {"configuration": "ring"}),
    ],
)
def test_starter_job_describes_the_mock(cli, tmp_path, index, choices):
    mock = make_mock(index, camera="ir", **choices)
    observation, truth = mock.job.observation, mock.truth.parameters
    words = files(tmp_path, observation.image, observation.psf)
    found = cli("init", *words, "--pixel-scale", observation.grid.pixel_scale, "--json").json
    job = load_job(found["job"])
    assert found["theta_E"] == pytest.approx(truth["mass0.theta_E"], rel=0.15)
    assert all(p.min < truth[name] < p.max for name, p in job.free().items())
    assert bool(job.lens_light) == ("lens_light" in choices)
    assert (job.observation.correlation is not None) == ("noise" in choices)
    assert np.median(job.observation.noise / observation.noise) == pytest.approx(1, abs=0.08)
    arcs = mock.truth.lensed_source
    assert arcs[job.observation.mask].sum() > 0.9 * arcs.sum()
    assert "# " in job.text


@pytest.mark.slow
def test_galaxy_off_the_middle_of_an_image_that_keeps_its_sky(cli, tmp_path):
    y, x = 0.02 * (np.indices((330, 350)) - np.reshape([164.5, 174.5], (2, 1, 1)))
    radius = np.hypot(x - 0.7, y + 0.4)
    counts = 400 + 2e4 * np.exp(-3 * np.sqrt(radius / 0.3)) + 60 * np.exp(-50 * (radius - 1.2) ** 2)
    words = files(tmp_path, np.random.default_rng(0).poisson(counts) / 500, gaussian(15, 2))
    found = cli("init", *words, "--pixel-scale", 0.02, "--json").json
    assert found["center"] == pytest.approx([0.7, -0.4], abs=0.02)
    assert found["theta_E"] == pytest.approx(1.2, abs=0.08)
    noise = load_job(found["job"]).observation.noise
    assert np.percentile(noise * 500 / np.sqrt(counts), [1, 99]) == pytest.approx(1, abs=0.15)


def test_blank_field_needs_a_guess_and_nothing_is_overwritten(cli, tmp_path):
    words = files(tmp_path, np.random.default_rng(0).normal(size=(50, 50)), gaussian(9, 1))
    assert "--pixel-scale" in cli("init", *words, status=2).stderr
    words += ("--pixel-scale", 0.1)
    assert "--theta-e" in cli("init", *words, status=2).stderr
    assert "0.1 to 5 arcsec" in cli("init", *words, "--theta-e", 12, status=2).stderr
    assert not (tmp_path / "job.toml").exists()
    cli("init", *words, "--theta-e", 1)
    assert "already exists" in cli("init", *words, "--theta-e", 1.5, status=2).stderr
    assert load_job(tmp_path / "job.toml").free()["mass0.theta_E"].value == 1


@pytest.mark.parametrize("lens, theta_E", [("slacs_J1250", 1.1185), ("slacs_J1630", 1.779)])
@pytest.mark.slow
def test_raw_hst_images(cli, shared, tmp_path, lens, theta_E):
    folder = shared / "data" / lens
    found = cli(
        "init", folder / "image.fits", folder / "psf.fits", "--out", tmp_path, "--json"
    ).json
    assert found["lens_light"] and found["correlation"] == "sky"
    assert found["theta_E"] == pytest.approx(theta_E, rel=0.06)


@pytest.mark.slow
def test_a_faint_compact_counter_image_decides_between_two_lenses(cli, shared, tmp_path):
    folder = shared / "data" / "slacs" / "J0841+3824"
    files = folder / "image.fits", folder / "psf.fits", "--noise-map", folder / "noise.fits"
    cli("init", *files, "--pixel-scale", 0.05, "--out", tmp_path)
    found = load_job(tmp_path / "job.toml").search
    assert found.theta_E == pytest.approx(1.41, rel=0.05)  # Bolton et al. (2008)
    assert found.rivals[0].score > 0.5 * found.score  # so the two are close


def test_a_euclid_file_alone_with_a_place_and_a_mask_of_what_to_leave_out(cli, tmp_path):
    path, header = archive_files.euclid(tmp_path), archive_files.sky_header()
    place = WCS(header).pixel_to_world(32, 31).to_string("hmsdms", sep=":").split()
    (tmp_path / "stars.reg").write_text("image\ncircle(9,9,4)\n")
    flags = "--ra", place[0], "--dec", place[1], "--size", 55, "--mask", tmp_path / "stars.reg"
    done = cli("init", path, "--band", "NIR_H", *flags, "--no-lens-light", "--out", tmp_path)
    for line in (
        "psf from euclid.fits[NIR_H_PSF]",
        "noise_map from euclid.fits[NIR_H_RMS]",
        "leaving out",
    ):
        assert line in done.stdout
    job = load_job(tmp_path / "job.toml")
    np.testing.assert_array_equal(
        job.observation.image, 2 * archive_files.lens().job.observation.image[4:59, 5:60]
    )
    assert job.search.theta_E == pytest.approx(0.9, rel=0.05)
    usable, own = fits.getdata(tmp_path / "job_mask.fits", header=True)
    row, column = map(
        round, map(float, WCS(own).world_to_pixel(WCS(header).pixel_to_world(8, 8))[::-1])
    )
    assert not usable[row, column] and usable.mean() > 0.95


def test_islands_on_the_arcs_are_fitted_and_a_given_centre_is_obeyed(cli, tmp_path):
    mock = archive_files.lens()
    observation, arcs = mock.job.observation, mock.truth.lensed_source
    islands = arcs > 0.2 * arcs.max()
    fits.writeto(tmp_path / "mask.fits", islands.astype("u1"))
    fits.writeto(tmp_path / "variance.fits", observation.noise**2)
    flags = "--mask", tmp_path / "mask.fits", "--variance-map", tmp_path / "variance.fits"
    flags += "--pixel-scale", 0.08, "--lens-light", "--center", 0.1, -0.1, "--theta-e", 0.9
    found = cli("init", *files(tmp_path, observation.image, observation.psf), *flags, "--json").json
    assert (
        "fitting only" in found["taken"]["mask"] and not fits.getdata(found["mask"])[~islands].any()
    )
    assert found["lens_light"] and found["center"] == pytest.approx([0.1, -0.1], abs=0.25)
