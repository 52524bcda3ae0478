"""From a raw image to a graded fit, on mocks whose galaxy no profile of the fit can match."""

import json
import logging
import math
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread

from slit_hpc import Posterior, load_job
from slit_hpc.fit.progress import narrated
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.grading.diagnostics import search_findings
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.first_look import first_look
from slit_hpc.search.footprint import Oval, footprint
from slit_hpc.search.look import Hints
from slit_hpc.simulation.camera import blurred
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.raw import raw_mock

RECIPE = Recipe(lens="SIE", configuration="quad", camera="ir", theta_e=1.2, snr=300.0)


@pytest.fixture(scope="module")
def mock():
    return raw_mock(RECIPE, 0)


@pytest.fixture(scope="module")
def fitted(mock, command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    command("simulate", "--raw", "--snr", 300, "--out", folder)
    files = folder / "image.fits", folder / "psf.fits", "--noise-map", folder / "noise.fits"
    flags = "--out", folder, "--z-lens", 0.3, "--z-source", 1.2, "--json"
    return (
        folder,
        command("init", *files, *flags).json,
        command("optimize", folder / "job.toml", "--json").json,
    )


def look_at(observation):
    return first_look([observation], Hints())[0]


def with_light(mock, light):
    observation = mock.job.observation
    return replace(observation, image=observation.image + blurred(light, observation.psf))


def test_a_first_look_finds_the_ring_masks_the_hits_and_tells_its_stages(mock, caplog):
    observation = mock.job.observation
    caplog.set_level(logging.INFO, "slit_hpc")
    with narrated():
        look = look_at(observation)
    assert look.theta_E == pytest.approx(1.2, rel=0.03) and not look.record.warnings
    hits = observation.image - mock.truth.image > 8 * observation.noise
    assert hits.sum() > 20 and look.usable[hits].mean() < 0.1
    assert 3 <= len(caplog.messages) == len(set(caplog.messages)) <= 6


@pytest.mark.slow
def test_the_lens_is_found_within_its_errors_and_graded_a(fitted):
    folder, _, fit = fitted
    truth = json.loads((folder / "truth.json").read_text())["parameters"]
    z = [(p["value"] - truth[name]) / p["sd"] for name, p in fit["parameters"].items()]
    assert (
        len(z) == 7 and np.abs(z).max() < 3.5 and fit["parameters"]["mass0.theta_E"]["sd"] < 0.005
    )
    assert (fit["grade"], fit["warnings"]) == ("A", []) and 0.85 < fit["chi2_nu"] < 1.15
    assert imread(fit["picture"]).std() > 0.1


@pytest.mark.slow
def test_the_mask_covers_hits_and_the_neighbour_and_spares_the_arcs(mock, fitted):
    folder, found, _ = fitted
    usable, observation = fits.getdata(found["mask"]) > 0, mock.job.observation
    assert np.array_equal(fits.getdata(folder / "image.fits"), observation.image)
    hits = observation.image - mock.truth.image > 8 * observation.noise
    assert hits.sum() > 20 and usable[hits].mean() < 0.1
    place = observation.grid.to_pixel(mock.traits["neighbour_x"], mock.traits["neighbour_y"])
    assert not usable[round(float(place[1])), round(float(place[0]))]
    signal = (mock.truth.lensed_source / observation.noise) ** 2
    assert signal[load_job(found["job"]).observation.mask].sum() > 0.9 * signal.sum()


@pytest.mark.slow
def test_the_job_states_its_priors_and_its_search(fitted):
    job = load_job(fitted[1]["job"])
    assert [c.profile for c in (*job.mass, *job.lens_light)] == ["SIE", "SHEAR", "GALAXY"]
    assert job.free()["mass1.gamma1"].sd == 0.05 and job.text.count("Weak prior") == 3
    assert job.search.score > 2 * max((rival.score for rival in job.search.rivals), default=0)
    assert job.redshifts == (0.3, 1.2)
    assert job.multipoles and job.observation.psf_error and job.observation.effective_psf


@pytest.mark.slow
def test_the_galaxy_and_the_source_keep_their_own_light(mock, fitted):
    job = load_job(fitted[1]["job"])
    posterior, mask = Posterior(job, 2), job.observation.mask
    found, truth = posterior.reconstruct(), mock.truth
    assert found.lensed_source[mask].sum() == pytest.approx(
        truth.lensed_source[mask].sum(), rel=0.12
    )
    assert found.lens_light[mask].sum() == pytest.approx(truth.lens_light[mask].sum(), rel=0.02)
    assert found.amplitudes["lens_light0"].min() >= 0
    stored = Posterior(job, 2, PilotState.from_arrays(posterior.pilot.to_arrays()))
    theta = posterior.start + 0.001
    assert stored(theta) == posterior(theta)
    assert posterior(theta) == pytest.approx(posterior.evaluate(theta, tolerance=1e-5), abs=0.3)


@pytest.mark.slow
def test_a_chain_takes_its_pilots_grade_and_lowers_it(fitted, cli, tmp_path):
    text = (
        (fitted[0] / "job.toml").read_text().replace("warnings = []", 'warnings = ["A <b>doubt."]')
    )
    (fitted[0] / "doubted.toml").write_text(text)
    cli(
        "sample",
        fitted[0] / "doubted.toml",
        "--out",
        tmp_path,
        "--r-pix",
        2,
        "--steps",
        2,
        "--walkers",
        14,
    )
    combined = cli("combine", tmp_path, "--json").json
    assert combined["grade"] == "C" and "too short" in combined["warnings"][0]
    assert "A <b>doubt." in combined["warnings"]


@pytest.mark.slow
def test_a_galaxy_without_arcs_gets_a_c_and_no_einstein_radius(mock, cli, tmp_path):
    observation = mock.job.observation
    for name, array in (
        ("image", observation.image - mock.truth.lensed_source),
        ("psf", observation.psf),
    ):
        fits.writeto(tmp_path / f"{name}.fits", array)
    files = tmp_path / "image.fits", tmp_path / "psf.fits", "--pixel-scale", 0.08
    cli("init", *files, "--out", tmp_path)
    done = cli("optimize", tmp_path / "job.toml")
    assert "Grade C: no lensing found" in done.stdout and "theta_E" not in done.stdout


@pytest.mark.slow
def test_a_second_source_is_masked_with_a_note(mock):
    x, y = mock.job.observation.grid.coordinates()
    values = {k: mock.truth.parameters[f"mass0.{k}"] for k in ("center_x", "center_y")}
    beta = Lens(
        (ComponentValues("mass0", "SIE", {**values, "theta_E": 2.3, "e1": 0.05, "e2": 0.0}),)
    ).trace(x, y)
    ring = 2.5 * np.exp(-((beta[0] - 0.12) ** 2 + (beta[1] - 0.1) ** 2) / (2 * 0.05**2))
    look = look_at(with_light(mock, ring))
    assert look.theta_E == pytest.approx(1.2, rel=0.03)
    assert "second_source" in [each.role for each in look.record.objects]
    assert [finding.kind for finding in search_findings(look.record)] == ["second_source"]
    assert ring[look.usable & (np.hypot(x, y) < look.mask_radius)].sum() < 0.3 * ring.sum()


@pytest.mark.slow
def test_a_second_galaxy_is_named_and_its_light_modelled(mock):
    x, y = mock.job.observation.grid.coordinates()
    side = -np.sign(mock.traits["neighbour_x"])
    light = np.exp(-np.hypot(x - 2.0 * side, y - 0.5) / 0.15)
    look = look_at(with_light(mock, 0.3 * mock.truth.lens_light.sum() * light / light.sum()))
    assert look.theta_E == pytest.approx(1.2, rel=0.03)
    (second,) = (o for o in look.record.objects if math.dist((o.x, o.y), (2 * side, 0.5)) < 0.1)
    assert second.role in ("deflector", "foreground")
    assert math.dist(look.arcs.galaxies[1].centre, (2.0 * side, 0.5)) < 0.05


@pytest.mark.parametrize(("theta_E", "camera"), [(0.35, "uvis"), (4.0, "wfpc2")])
@pytest.mark.slow
def test_small_and_large_rings_need_no_guess(theta_E, camera):
    recipe = replace(
        RECIPE, theta_e=theta_E, camera=camera, source_radius=0.1 * theta_E**0.5, pixels=140
    )
    look = look_at(raw_mock(recipe, 1).job.observation)
    assert look.theta_E == pytest.approx(theta_E, rel=0.05)


@pytest.mark.slow
def test_the_knots_of_an_undersampled_source_are_not_taken_for_hits():
    sharp = raw_mock(replace(RECIPE, source="compact", camera="wfpc2", snr=600.0), 2)
    observation, arcs = sharp.job.observation, sharp.truth.lensed_source
    signal = (arcs / observation.noise) ** 2
    assert signal[look_at(observation).usable].sum() > 0.9 * signal.sum()


@pytest.mark.slow
def test_a_huge_noise_is_masked_and_a_wrong_one_is_matched_to_the_sky(mock, cli, tmp_path):
    observation = mock.job.observation
    noise = 1.5 * observation.noise
    noise[10:14, 30:40] = 1e8
    for name, array in ("image", observation.image), ("psf", observation.psf), ("noise", noise):
        fits.writeto(tmp_path / f"{name}.fits", array)
    files = tmp_path / "image.fits", tmp_path / "psf.fits", "--noise-map", tmp_path / "noise.fits"
    found = cli(
        "init", *files, "--pixel-scale", 0.08, "--out", tmp_path, "--free-slope", "--json"
    ).json
    assert found["noise_scale"] == pytest.approx(1 / 1.5, rel=0.05)
    assert not fits.getdata(found["mask"])[10:14, 30:40].any()
    assert "mass0.gamma" in load_job(found["job"]).free()


def test_arcs_on_two_sides_get_an_ellipse_that_holds_them(mock):
    observation = mock.job.observation
    x, y = observation.grid.coordinates()
    z = (x + 1j * y) * np.exp(-0.5j)
    lit = (np.abs(z.imag) < 0.5) & (np.abs(z.real) < 2.5) & (np.abs(z) > 1.0)
    lit |= np.abs(np.abs(z) - 1.7) < 0.05
    (oval,) = footprint(Arcs(observation, [], 0.0), Oval.circle((0, 0), 1.2), 0 * x, lit)
    assert oval.angle == pytest.approx(np.degrees(0.5), abs=5) and oval.minor < 0.8 * oval.major
    assert np.hypot(z.real / oval.major, z.imag / oval.minor)[lit].max() < 0.95
