"""Every command, on several images and on a quasar."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import slit_hpc
from slit_hpc.io.job_writer import save_job
from slit_hpc.model.components import Component
from slit_hpc.model.grid import PixelGrid
from slit_hpc.profiles.light import sersic_ellipse
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.render import photograph
from slit_hpc.workflows.calibration.matched_mocks import MatchedMocks
from tests.band_helpers import SHIFT, lens_mock, quasar_mock, second_band, two_bands
from tests.run_helpers import assert_same_chain

GALAXY = {"R_sersic": 0.4, "n_sersic": 2.0, "e1": 0.05, "e2": 0.0, "center_x": 0.0, "center_y": 0.0}
ZERO = 25.0


def galaxy_on(grid, psf):
    level = 3 * np.median(lens_mock().job.observation.noise)
    light = photograph(lambda x, y: sersic_ellipse(x, y, **GALAXY)[0], grid, psf)
    return level * light


def as_files(folder, name, seen):
    paths = [folder / f"{name}_{part}.fits" for part in ("image", "psf", "noise")]
    for path, pixels in zip(paths, (seen.image, seen.psf, seen.noise), strict=True):
        fits.writeto(path, pixels)
    return paths


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The job file and the folder of a short chain, in two bands that show a galaxy."""
    job, bands = two_bands(), []
    for band, shift in zip(job.bands.values(), ((0, 0), SHIFT), strict=True):
        seen = band.observation
        seen = replace(seen, image=seen.image + galaxy_on(seen.grid.shifted(shift), seen.psf))
        bands.append(replace(band, observation=seen, origin=replace(band.origin, zero_point=ZERO)))
    job = replace(job.with_bands(bands), lens_light=(Component("SERSIC_ELLIPSE", GALAXY),))
    job = job.with_values({"data1.offset_x": 0.1, "data1.offset_y": -0.06})
    path = save_job(replace(job, search=lens_mock().job.search), tmp_path_factory.mktemp("bands"))
    slit_hpc.sample_posterior(slit_hpc.load_job(path), path.parent / "run", steps=4, walkers=12)
    return path, path.parent / "run"


@pytest.mark.slow
def test_a_chain_of_two_bands_resumes_on_mpi_ranks_as_on_one(run, command, cli, tmp_path):
    for name in "ab":
        shutil.copytree(run[1], tmp_path / name)
    cli("sample", run[0], "--out", tmp_path / "a", "--steps", 6)
    command("sample", run[0], "--out", tmp_path / "b", "--steps", 6, launcher=("mpiexec", "-n", 2))
    assert_same_chain(tmp_path / "a" / "rpix2.h5", tmp_path / "b" / "rpix2.h5")
    assert_same_chain(run[1] / "rpix2.h5", tmp_path / "a" / "rpix2.h5", steps=4)


def test_the_report_shows_each_band_and_its_magnitudes(run, cli, undrawn, tmp_path):
    found = cli("report", run[1], "--out", tmp_path, "--draws", 5, "--json").json
    assert list(found["bands"]) == ["b0", "b1"]
    assert {"model.png", "model_2.png", "colour.png"} <= {path.name for path in tmp_path.iterdir()}
    assert fits.getheader(tmp_path / "source.fits", ("MEAN", 2))["BAND"] == "b1"
    psf = lens_mock().job.observation.psf
    for name, pixel in ("b0", 0.08), ("b1", 0.1):
        fluxes = {
            "lens": galaxy_on(PixelGrid.square((120, 120), pixel), psf).sum(),
            "source": lens_mock().truth.source.flux(pixel),
        }
        for kind, flux in fluxes.items():
            magnitude = found["parameters"][f"{kind}.magnitude.{name}"]["mean"]
            assert magnitude == pytest.approx(ZERO - 2.5 * np.log10(flux), abs=0.2)


def test_one_band_or_the_colour_of_the_source_can_be_drawn(run):
    results = slit_hpc.load_results(run[1], draws=2)
    names = [band.name for band in results.job.images]
    assert len(slit_hpc.plot_fit(results).axes) == 6 * len(names)
    panels = slit_hpc.plot_fit(results, band=names[1]).axes
    assert np.array_equal(panels[0].images[0].get_array(), results.job.images[1].observation.image)
    assert len(panels) == 6
    assert slit_hpc.plot_source_colour(results).axes[0].get_title().endswith(", ".join(names))


def test_a_reconstruction_and_the_exports_hold_each_band(run, cli, tmp_path):
    found = cli("reconstruct", run[0], "--out", tmp_path / "r.fits", "--json").json
    with fits.open(tmp_path / "r.fits") as hdus:
        assert hdus[0].header["FORMAT"] == 4 and hdus["MODEL", 2].data.shape == (36, 34)
        assert hdus["MODEL", 2].header["CHI2_NU"] == pytest.approx(found["bands"]["b1"]["chi2_nu"])
    results = slit_hpc.load_results(run[1])
    theirs = slit_hpc.to_lenstronomy(results.job, results.best_sample, results.best_fit, band="b1")
    corner = results.job.images[1].observation.grid.to_sky(0, 0)
    placed = [theirs["kwargs_data"][f"{axis}_at_xy_0"] for axis in ("ra", "dec")]
    np.testing.assert_allclose(placed, np.add(corner, SHIFT), atol=0.02)
    with pytest.raises(slit_hpc.InputError, match="the job's names: b0, b1"):
        slit_hpc.to_lenstronomy(results.job, band="b2")
    pytest.importorskip("coolest")
    files = slit_hpc.export_results(results, "coolest", tmp_path / "c")
    assert {tmp_path / "c" / "model.json", tmp_path / "c" / "data1" / "model.json"} <= set(files)


@pytest.mark.slow
def test_refine_and_calibrate_take_two_bands(run, cli, tmp_path):
    found = cli("refine", run[0], "--out", tmp_path / "j.toml", "--max-order", 3, "--json").json
    assert found["chi2_nu"] < 1.5 and len(slit_hpc.load_job(tmp_path / "j.toml").bands) == 2
    job = slit_hpc.load_job(run[0])
    mock = MatchedMocks.of(job, 2).mock(Recipe(), 0, 0)
    fit = slit_hpc.reconstruct_source(mock.job.with_values(mock.truth.parameters), 2)
    for new, old, own in zip(mock.job.bands.values(), job.bands.values(), fit.each, strict=True):
        change = (new.observation.image - old.observation.image) / old.observation.noise
        assert change.std() > 1.3 and own.chi2_nu < 1.15


def test_init_aligns_two_images_and_finds_their_lens(cli, undrawn, tmp_path):
    first = lens_mock().job.observation
    other = lens_mock().truth.lensed_source + first.noise * np.random.default_rng(3).normal(
        size=first.image.shape
    )
    moved = replace(first, image=np.roll(other, (2, -3), (0, 1)))
    words = [
        w for n, o in (("g", first), ("r", moved)) for w in ("--band", n, *as_files(tmp_path, n, o))
    ]
    found = cli("init", *words, "--pixel-scale", 0.08, 0.08, "--out", tmp_path, "--json").json
    job = slit_hpc.load_job(tmp_path / "job.toml")
    assert found["theta_E"] == pytest.approx(0.9, rel=0.05) and list(found["bands"]) == ["g", "r"]
    np.testing.assert_allclose(job.images[1].observation.grid.centre, [0.24, -0.16], atol=0.08 / 2)
    again = cli("init", *words[:5], *words[:5], "--out", tmp_path / "again", status=2)
    assert "two images are named 'g'" in again.stderr
    three = cli("init", *words, "--pixel-scale", 1, 2, 3, "--out", tmp_path / "again", status=2)
    assert "--pixel-scale" in three.stderr and not (tmp_path / "again" / "job.toml").exists()


def test_init_refuses_quasar_for_a_lensed_galaxy(cli, tmp_path):
    paths = as_files(tmp_path, "x", second_band(lens_mock()))
    words = *paths[:2], "--noise-map", paths[2], "--pixel-scale", 0.1, "--out", tmp_path
    assert "no two or four bright point" in cli("init", *words, "--quasar", status=2).stderr
    assert not (tmp_path / "job.toml").exists()


def test_init_finds_a_quasars_images_its_galaxy_and_a_psfs_sampling(cli, undrawn, tmp_path):
    mock, psf = quasar_mock()
    seen = mock.job.observation
    fine = ndimage.zoom(psf, 3, grid_mode=True, mode="grid-constant")
    seen = replace(seen, image=seen.image + galaxy_on(seen.grid, psf), psf=fine)
    paths = as_files(tmp_path, "x", seen)
    words = *paths[:2], "--noise-map", paths[2], "--pixel-scale", 0.08, "--out", tmp_path
    found = cli("init", *words, "--quasar", "--json").json
    job = slit_hpc.load_job(tmp_path / "job.toml")
    brightest = mock.truth.point_images[np.argsort(-mock.truth.point_images[:, 2]), :2]
    np.testing.assert_allclose(job.quasar.images, brightest, atol=0.02)
    assert found["lens_light"] and np.hypot(*found["center"]) < 0.03
    assert found["theta_E"] == pytest.approx(0.9, abs=0.02) and job.mass[0].profile == "EPL"
    assert job.origin.data["psf_supersampling"] == 3


@pytest.mark.slow
def test_a_quasar_in_two_shifted_bands_is_aligned_and_fitted(cli, undrawn, tmp_path):
    mock, words = quasar_mock()[0], []
    first, clean = mock.job.observation, mock.truth.lensed_source + mock.truth.point_sources
    other = clean + first.noise * np.random.default_rng(5).normal(size=clean.shape)
    image, noise = (np.roll(a, (1, -2), (0, 1)) for a in (other, first.noise))
    for name, seen in ("g", first), ("r", replace(first, image=image, noise=noise)):
        words += "--band", name, *as_files(tmp_path, name, seen)
    cli("init", *words, "--pixel-scale", 0.08, "--quasar", "--no-multipoles", "--out", tmp_path)
    found = cli("optimize", tmp_path / "job.toml", "--json").json
    centre = slit_hpc.load_job(tmp_path / "job.toml").images[1].observation.grid.centre
    offset = [found["parameters"][f"data1.offset_{axis}"]["value"] for axis in "xy"]
    np.testing.assert_allclose(np.add(centre, offset), [0.16, -0.08], atol=0.005)
    assert found["parameters"]["mass0.theta_E"]["value"] == pytest.approx(0.9, abs=0.01)
    ratios = [found["quasar"][f"quasar_D.flux_ratio.{name}"]["value"] for name in "gr"]
    fluxes = mock.truth.point_images[:, 2]
    np.testing.assert_allclose(ratios, fluxes.min() / fluxes.max(), rtol=0.05)


@pytest.mark.slow
def test_a_quasar_goes_from_a_chain_to_a_hubble_constant(cli, undrawn, tmp_path):
    path, run = save_job(quasar_mock()[0].job, tmp_path), tmp_path / "run"
    cli("sample", path, "--out", run, "--steps", 4, "--walkers", 8)
    rows = slit_hpc.load_results(run).quasar
    days = ", ".join(f"{n} = {rows[f'quasar_{n}.predicted_delay'].mean / 2}" for n in "BCD")
    errors = "errors = { B = 0.1, C = 0.1, D = 0.1 }"
    path.write_text(f"{path.read_text()}\n[time_delays]\ndays = {{ {days} }}\n{errors}\n")
    cli("sample", path, "--out", run, "--steps", 4)  # which only takes in the delays
    text = cli("report", run, "--draws", 2).stdout
    assert "No image can constrain a sheet of mass" in text and "predicted_flux_ratio" in text
    assert "No image can constrain" in (run / "report" / "index.html").read_text()
    cli("export", run, "--format", "getdist")
    with (run / "getdist" / "quasar_samples.csv").open() as file:
        hubble = [float(row["quasar.H0"]) for row in csv.DictReader(file)]
    assert np.mean(hubble) == pytest.approx(2 * 67.66, rel=0.03)


@pytest.mark.slow
def test_refine_and_calibrate_take_a_quasar(cli, tmp_path):
    job = quasar_mock()[0].job
    words = "--out", tmp_path / "j.toml", "--max-order", 3, "--json"
    assert cli("refine", save_job(job, tmp_path), *words).json["chi2_nu"] < 1.5
    matched = MatchedMocks.of(job, 2)
    first, second = (matched.mock(Recipe(), i, 0).truth.point_images[:, :2] for i in (0, 1))
    assert 0.001 < np.std(first - second) < 0.006


def test_the_real_quasar_of_dolphin_is_found(shared, cli, undrawn, tmp_path):
    files = sorted((shared / "data" / "others" / "quasar_hdf5").glob("*.h5"))
    found = cli("init", *files, "--quasar", "--out", tmp_path, "--json").json
    assert found["quasar_images"] == 4 and found["theta_E"] == pytest.approx(0.708, rel=0.03)
    assert slit_hpc.load_job(tmp_path / "job.toml").observation.psf_error.variance.any()
