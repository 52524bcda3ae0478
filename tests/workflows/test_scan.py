"""The scan for subhaloes: against dense algebra, and on a mock that lenstronomy has traced."""

import json
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from slit_hpc import Posterior, load_job, scan_subhaloes
from slit_hpc.fit.parallel_map import serial_map
from slit_hpc.inversion.exposure import exposures_of
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.inversion.starlet_prior import StarletPenalty
from slit_hpc.io.job_writer import save_job
from slit_hpc.likelihood.log_posterior import FrozenPosterior
from slit_hpc.model.components import Component
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job_tables import SearchRecord
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.haloes import as_pseudo_jaffe, pseudo_jaffe, subhalo
from slit_hpc.results.derived import HALO_UNIT, halo_mass
from slit_hpc.results.report.additions import additions
from slit_hpc.simulation.suite import make_mock
from slit_hpc.version import LIKELIHOOD
from slit_hpc.workflows.substructure.free_form import Atoms
from slit_hpc.workflows.substructure.linear_scan import LinearScan
from slit_hpc.workflows.substructure.peak import Peak
from slit_hpc.workflows.substructure.placement import placed, starts
from slit_hpc.workflows.substructure.response import Response
from slit_hpc.workflows.substructure.templates import (
    STRENGTHS,
    Templates,
    map_grid,
    one_pixel,
    subhaloes,
)
from tests.run_helpers import FREE, tiny_job

CLUMP = {"b": 0.05, "theta_host": 0.9, "center_x": 0.55, "center_y": -0.7}
REDSHIFTS = 0.3, 1.5


def ring_job(clump=None):
    """A broad ring with three free parameters."""
    from lenstronomy.LensModel.lens_model import LensModel
    from scipy.signal import fftconvolve

    mock = make_mock(0, camera="ir", theta_e=0.9, pixels=32, lens="SIE", configuration="ring")
    truth, observation = mock.truth.parameters, mock.job.observation
    names = ["SIE", "SHEAR", *(["PJAFFE"] if clump else [])]
    values = [{k[6:]: v for k, v in truth.items() if k.startswith(f"mass{i}")} for i in (0, 1)]
    x, y = PixelGrid((128, 128), observation.grid.matrix / 4, observation.grid.centre).coordinates()
    u, v = LensModel(names).ray_shooting(
        x, y, values + ([as_pseudo_jaffe(**clump)] if clump else [])
    )
    sky = np.exp(-((u - 0.03) ** 2 + v**2) / (2 * 0.15**2)).reshape(32, 4, 32, 4).mean(axis=(1, 3))
    image = 40 * fftconvolve(sky, observation.psf, "same") + np.random.default_rng(0).normal(
        size=(32, 32)
    )
    observation = replace(observation, image=image, noise=np.ones((32, 32)), effective_psf=None)
    job = mock.job.with_parameters({k: truth[k] for k in mock.job.free() if k not in FREE})
    job = replace(
        job.with_observation(observation), search=SearchRecord(0.9, 1000.0), redshifts=REDSHIFTS
    )
    return replace(job, source=replace(job.source, r_pix=(1,)), truth={})


def test_templates_are_sums_over_each_grid():
    rng, turned = np.random.default_rng(0), np.array([[0.08, 0.06], [0.06, -0.08]])
    grid = PixelGrid((15, 19), turned, (0.1, -0.05))
    places = PixelGrid((7, 5), 3 * turned, grid.centre)  # some of which lie beyond it
    grids = [grid, PixelGrid((5, 7), turned, tuple(map(float, grid.to_sky(12, 3))))]
    pull = [rng.normal(size=(2, *part.shape)) for part in grids]
    expected = np.zeros((STRENGTHS.size, 35))
    for part, field in zip(grids, pull, strict=True):
        x, y = PixelGrid(tuple(4 * n for n in part.shape), turned / 4, part.centre).coordinates()
        for k, place in enumerate(np.reshape(places.coordinates(), (2, -1)).T):
            for i, b in enumerate(1.3 * STRENGTHS):
                alpha = np.array(subhalo(x, y, b, 1.3, *place)) / b
                expected[i, k] += (np.kron(field, np.ones((4, 4))) * alpha).sum() / 16
    templates = Templates(grids, places, subhaloes(1.3))
    assert_allclose(templates.scores(pull), expected, atol=1e-4)
    amounts = rng.normal(size=expected.shape)
    back = sum(map(np.vdot, templates.deflection(amounts), pull))
    assert back == pytest.approx(np.vdot(amounts, expected), rel=1e-4)


def test_a_map_of_convergence_deflects_as_lenstronomy_has_it():
    from lenstronomy.LensModel.Profiles.gaussian import Gaussian

    places = PixelGrid.square((41, 41), 0.1)
    x, y = places.coordinates()
    kappa = np.exp(-((x - 0.2) ** 2 + y**2) / (2 * 0.3**2)) / (2 * np.pi * 0.3**2)
    (alpha,) = Templates([places], places, [one_pixel(places)]).deflection(kappa.reshape(1, -1))
    width = np.sqrt(0.3**2 + 2 * 0.1**2 / 12)  # with the pixels of the map and of the field
    expected = Gaussian().derivatives(x, y, 1, width, 0.2, 0)
    assert_allclose(alpha, expected, atol=0.01 * np.max(expected))


def test_an_atoms_score_is_that_of_its_image():
    atoms = Atoms(PixelGrid.square((21, 25), 0.1), 0.8)
    scores = np.random.default_rng(0).normal(size=(21, 25))
    images = [atoms.image((kind, 3, 17)) for kind in range(6)]
    assert_allclose(atoms.scores(scores)[:, 3, 17], np.tensordot(images, scores), atol=1e-6)
    assert_allclose(np.sum(images, axis=(1, 2)), [0, 0, 0, 1, 1, 1], atol=1e-6)


def test_a_large_image_gets_no_more_places_than_one_of_100_pixels():
    image = PixelGrid.square((300, 200), 0.05, (1.0, 2.0))
    places = map_grid(image)
    assert 9000 < np.prod(places.shape) <= 10_000 and places.centre == image.centre
    assert_allclose(np.multiply(places.shape, places.pixel_scale), (15, 10), rtol=0.02)


@pytest.mark.slow
def test_the_pull_and_its_variance_are_those_of_the_dense_evidence():
    job = ring_job()
    posterior = Posterior(replace(job, source=replace(job.source, rays=4)), 1)
    job, pilot, theta = posterior.job, posterior.pilot, posterior.start
    model = FrozenPosterior(job, exposures_of(job, np.float64), pilot).model
    solver = solver_of(job.source).penalties(pilot.solver, at_rest := model.system(theta))
    unit, data = np.eye(solver.size), at_rest.data
    prior = np.array([solver.penalty(e) for e in unit])

    def dense(at, extra=None):
        system = model.at(at, extra).system
        design = np.array([system.forward(solver.split(e)) for e in unit]).T
        matrix, pull = design.T @ design + prior, design.T @ data
        x = np.linalg.solve(matrix, pull)
        return design, x, (pull @ x - np.linalg.slogdet(matrix)[1]) / 2, matrix

    clump = {"Ra": 0.3, "Rs": 0.6, "center_x": 0.6, "center_y": -0.6}
    steps = np.append(0.5 * np.sqrt(np.diag(pilot.covariance)), 0.005)
    ends = [[dense(theta + s * step) for s in (1, -1)] for step in np.diag(steps[:-1])]
    extras = (ComponentValues("", "PJAFFE", {"sigma0": s * steps[-1], **clump}) for s in (1, -1))
    ends.append([dense(theta, extra) for extra in extras])
    design, x, _, matrix = dense(theta)
    columns = np.array([(high[0] - low[0]) @ x for high, low in ends]).T / (2 * steps)
    slopes = np.array([high[2] - low[2] for high, low in ends]) / (2 * steps)
    left = columns - design @ np.linalg.solve(matrix, design.T @ columns)
    priors = np.diag([*posterior.space.prior_sd**-2, 0])
    covariance = np.linalg.inv(columns.T @ left + priors)

    response, rng = Response(job, pilot, span=0.5, detail=0), np.random.default_rng(0)
    alpha = np.array(pseudo_jaffe(*response.grids[0].coordinates(), 1.0, **clump))
    draws = [response.draw(rng) for _ in range(500)]
    sd = np.std([np.vdot(draw.pull[0], alpha) for draw in draws])
    (pull,) = response.pull([np.mean([draw.determinant[0] for draw in draws], axis=0)])
    assert sd == pytest.approx(covariance[-1, -1] ** -0.5, rel=0.1)
    (answer,) = response.pull_of([alpha])
    assert np.vdot(answer, alpha) == pytest.approx(1 / covariance[-1, -1], rel=0.1)
    exact = covariance[-1] @ slopes / covariance[-1, -1] ** 0.5
    assert np.vdot(pull, alpha) / sd == pytest.approx(exact, abs=0.25)


def test_the_source_may_have_more_detail_only_where_it_is_bright():
    from scipy.ndimage import convolve

    y, x = np.mgrid[-32:32, -32:32]
    image = 5 * np.exp(-(x**2 + y**2) / 50) - 0.1
    sparse = StarletPenalty(precision := np.full((3, 64, 64), 4.0), 0.01 / precision)
    gained = sparse.with_detail(image, 0.25).variances() - sparse.variances()
    for scale, taps in enumerate(([1, 4, 6, 4, 1], [1, 0, 4, 0, 6, 0, 4, 0, 1])):
        image = convolve(image, np.outer(taps, taps) / 256)
        assert_allclose(gained[scale], (0.25 * image.clip(0)) ** 2, atol=1e-6)
    assert not gained[-1].any()


def test_noise_passes_the_threshold_at_the_stated_rate():
    scan = LinearScan(*np.zeros((3, 1)), np.random.default_rng(0).permutation(np.arange(999.0)))
    for rate in 0.01, 0.1:
        assert scan.false_alarm(scan.threshold(rate) + 1e-6) == pytest.approx(rate)
    assert scan.false_alarm(1e9) == 0.001


@pytest.mark.slow
def test_a_subhalo_is_placed_well_when_the_map_peaks_beside_it():
    fit, true = Posterior(ring_job(CLUMP), 1), complex(CLUMP["center_x"], CLUMP["center_y"])
    places = fit.job.observation.grid
    x, y = (axis.ravel() for axis in places.coordinates())
    wrong, ring = true * np.exp(0.6j), np.exp(-np.square(np.hypot(x, y) - 0.9))
    peak = (5 - 30 * np.abs(x + 1j * y - wrong)).clip(0)
    scan = LinearScan(peak, np.full(x.size, 0.03), ring[None], np.zeros(1))
    assert abs(complex(*starts(scan, places, 0.9)[0][1:]) - true) > 0.4
    b, *place = placed(fit, scan, places, 0.9, serial_map)["clump"]
    assert abs(complex(*place) - true) < 0.1 and b == pytest.approx(CLUMP["b"], rel=0.4)


def test_a_subhalo_that_left_its_peak_or_has_no_mass_is_doubted():
    peak, sound = Peak("mass2", 5, 0.001, 1.0, 0.0), {"x": 1.1, "y": 0.2, "b": 0.05, "b_sd": 0.01}
    assert not list(peak.doubts(sound, 1.0))
    moved, empty = peak.doubts(sound | {"y": 0.8, "b": 0.0}, 1.0)
    assert "(1.10, 0.80)" in moved and "peak at (1.00, 0.00)" in moved and "0.0 sigma" in empty


@pytest.fixture(scope="module")
def scanned(tmp_path_factory, command):
    path = save_job(ring_job(CLUMP), tmp_path_factory.mktemp("clump"))
    path.write_text(
        path.read_text().replace("[[mass]]", "# The shape is from the light.\n[[mass]]", 1)
    )
    return path, command("scan", path, "--out", path.parent / "scan", "--json")


@pytest.mark.slow
def test_a_subhalo_is_found_weighed_and_written_into_a_job(scanned):
    path, run = scanned
    (detection,), place = run.json["detections"], (CLUMP["center_x"], CLUMP["center_y"])
    assert detection["significance"] > run.json["threshold"] > 3 and run.json["draws"] == 1000
    assert_allclose((detection["x"], detection["y"]), place, atol=0.1)
    assert_allclose((detection["peak_x"], detection["peak_y"]), place, atol=0.2)
    assert "The subhalo at" not in run.stderr
    mass = HALO_UNIT * halo_mass(ComponentValues("", "SUBHALO", CLUMP), REDSHIFTS)["total_mass"]
    assert abs(detection["mass"] - mass) < 3 * detection["mass_sd"] < mass
    assert "no [multipoles] and no psf_error" in run.stderr
    assert "as a candidate" in run.stderr and "as a candidate" in run.json["warnings"][-1]
    assert load_job(run.json["job"]).free()["mass2.b"].value == pytest.approx(detection["b"])
    assert "# The shape is from the light.\n[[mass]]" in Path(run.json["job"]).read_text()
    with fits.open(path.parent / "scan" / "scan.fits") as maps:
        column, row = np.round(WCS(maps["LIMIT"].header).wcs_world2pix(*place, 0)).astype(int)
        assert maps["SIGNIFICANCE"].data[row, column] > maps[0].header["THRESH"]
        assert mass / 100 < maps["LIMIT"].data[row, column] < mass


@pytest.mark.slow
def test_the_free_form_map_peaks_at_the_subhalo(scanned, command, tmp_path):
    path, _ = scanned
    folder = shutil.copytree(path.parent / "scan", tmp_path / "scan")
    run = command("scan", path, "--out", folder, "--free-form", "--json")
    assert "finding the best fit" not in run.stderr
    feature, place = run.json["detections"][0], (CLUMP["center_x"], CLUMP["center_y"])
    assert feature["significance"] > run.json["threshold"] > 3 and feature["convergence"] > 0
    mass = HALO_UNIT * halo_mass(ComponentValues("", "SUBHALO", CLUMP), REDSHIFTS)["total_mass"]
    assert mass / 30 < feature["mass"] < 2 * mass
    pixels, header = fits.getdata(folder / "free_form.fits", "CONVERGENCE", header=True)
    row, column = np.unravel_index(pixels.argmax(), pixels.shape)
    assert_allclose(WCS(header).wcs_pix2world(column, row, 0), place, atol=0.15)
    faded = 1 - (run.json["threshold"] / feature["significance"]) ** 2
    assert pixels.max() == pytest.approx(faded * feature["convergence"], rel=0.05)
    sections = list(additions(tmp_path, load_job(path), LIKELIHOOD))
    assert [len(section.table) for section in sections] == [2, 1 + len(run.json["detections"])]
    (clump,) = json.loads((folder / "scan.json").read_text())["detections"]
    shown = [float(word) for word in sections[0].table[1][-1].split("±")]
    assert shown == pytest.approx([clump["mass"], clump["mass_sd"]], rel=0.05)
    assert sections[1].picture == (folder / "free_form.png").read_bytes()


@pytest.mark.slow
def test_a_job_in_memory_gets_the_commands_scan_and_is_written_with_its_data(scanned, tmp_path):
    (path, run), job = scanned, ring_job(CLUMP)
    folder = shutil.copytree(path.parent / "scan", tmp_path / "scan")
    scan = scan_subhaloes(job, str(folder))
    assert [vars(subhalo) for subhalo in scan.detections] == run.json["detections"]
    assert_allclose(scan.limit, fits.getdata(path.parent / "scan/scan.fits", "LIMIT"), rtol=1e-6)
    assert scan.least_mass == np.nanmin(scan.limit) and scan.mass_unit == "solMass"
    assert scan.job_path == folder / "subhalo" / "job.toml" and len(repr(scan)) < 80
    written = load_job(scan.job_path)
    assert np.array_equal(written.observation.image, job.observation.image)
    assert written.free()["mass2.b"] == scan.job.free()["mass2.b"]

    assert scan_subhaloes(job, folder).job_path == scan.job_path
    scan.job_path.write_text("# mine")
    assert scan_subhaloes(job, folder).job_path == folder / "subhalo_2" / "job.toml"
    assert scan.job_path.read_text() == "# mine" and not list(folder.glob(".partial*"))


@pytest.mark.slow
def test_a_second_run_fits_nothing_and_keeps_an_edited_job(scanned, command, tmp_path):
    path, first = scanned
    folder = shutil.copytree(path.parent / "scan", tmp_path / "scan")
    (folder / "subhalo.toml").write_text("# mine")
    run = command("scan", path, "--out", folder, "--false-alarm", 0.02, "--json")
    assert "finding the best fit" not in run.stderr and "draws of the noise" not in run.stderr
    assert run.json["detections"] == first.json["detections"]
    assert run.json["threshold"] < first.json["threshold"]
    assert (folder / "subhalo.toml").read_text() == "# mine"
    assert run.json["job"] == str(folder / "subhalo_2.toml")
    for name in "scan.json", "scan.fits", "scan.png":
        assert (folder / "earlier/1" / name).read_bytes() == (
            path.parent / "scan" / name
        ).read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("change", ["pixel", "prior", "redshifts", "likelihood"])
def test_a_scan_is_shown_with_its_own_job_alone(scanned, change):
    job, likelihood = load_job(scanned[0]), LIKELIHOOD + (change == "likelihood")
    image = job.observation.image.copy()
    image[20, 20] += change == "pixel"
    wider = replace(job.free()["mass0.theta_E"], max=3.0)
    other = job.with_observation(replace(job.observation, image=image))
    other = other.with_parameters({"mass0.theta_E": wider} if change == "prior" else {})
    other = replace(other, redshifts=(0.1, 3.0)) if change == "redshifts" else other
    (shown,) = additions(scanned[0].parent, job.with_values({"mass0.theta_E": 0.9}), LIKELIHOOD)
    (foreign,) = additions(scanned[0].parent, other, likelihood)
    assert shown.table and shown.picture and not (foreign.table or foreign.picture)
    assert "differ" in foreign.notes[0] and "--out" in foreign.notes[0]


@pytest.mark.slow
def test_another_job_is_not_scanned_into_a_used_folder(scanned, cli, tmp_path):
    folder = shutil.copytree(scanned[0].parent / "scan", tmp_path / "scan")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    other = save_job(load_job(scanned[0]).with_parameters({"mass0.center_x": 0.05}), tmp_path / "b")
    said = cli("scan", other, "--out", folder, "--free-form", status=2).stderr
    assert "another job" in said and "another --out" in said
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.slow
def test_a_killed_scan_resumes_on_two_mpi_ranks_with_the_same_result(scanned, command, tmp_path):
    path, whole = scanned
    words = [sys.executable, "-m", "slit_hpc", "scan", path, "--out", tmp_path, "--json"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "fitting it in full" in line)
        process.send_signal(signal.SIGKILL)
    ranks = ["mpiexec", "-n", "2", *words]
    run = subprocess.run(ranks, capture_output=True, text=True, input="", check=True)
    assert "from its checkpoint" in run.stderr
    assert (tmp_path / "scan.json").read_text() == (path.parent / "scan" / "scan.json").read_text()


@pytest.mark.slow
def test_a_smooth_lens_shows_nothing(command, tmp_path):
    run = command("scan", save_job(ring_job(), tmp_path), "--out", tmp_path / "scan")
    assert "as a candidate" not in run.stderr
    assert "No subhalo." in run.stdout and not (tmp_path / "scan" / "subhalo.toml").exists()
    run = command("scan", tmp_path / "job.toml", "--out", tmp_path / "scan", "--free-form")
    assert 0.5 < json.loads((tmp_path / "scan" / "scan.json").read_text())["share_left"] < 1
    assert "needs no correction" in run.stdout
    assert not fits.getdata(tmp_path / "scan" / "free_form.fits", "CONVERGENCE").any()


def test_what_cannot_be_scanned_is_refused(cli, tmp_path):
    point = Component("SOURCE_POSITION", {"ra_source": 0.0, "dec_source": 0.0})
    path = save_job(replace(tiny_job(), point_source=(point,)), tmp_path)
    words = "scan", path, "--out", tmp_path / "scan"
    assert "it has [[point_source]]" in cli(*words, status=2).stderr
    assert "from 0.002 to 0.5" in cli(*words, "--false-alarm", 5, status=2).stderr
    assert not (tmp_path / "scan").exists()
