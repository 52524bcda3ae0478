"""What `check` prints, and when it warns."""

from dataclasses import replace

import numpy as np
import pytest

from slit_hpc.io.job_writer import save_job
from slit_hpc.io.jobfile.summary import job_lines
from slit_hpc.simulation.suite import make_mock
from tests.job_files import IMAGE, MASS, Folder
from tests.run_helpers import tiny_job


def mock_job(**choices):
    job = make_mock(0, camera="ir", theta_e=0.9, pixels=60, lens="SIE", **choices).job
    return replace(job, source=replace(job.source, r_pix=(2,)))


def test_summary_of_a_sound_job(cli, tmp_path):
    job = mock_job()
    path = save_job(job, tmp_path)
    facts = cli("check", path, "--json").json
    assert facts["fitted_pixels"] == job.observation.mask.sum() and facts["warnings"] == []
    assert facts["free_parameters"] == list(job.free())
    (grid,) = facts["source_grids"]
    assert grid["seconds"] > 0 and 20 < min(grid["shape"]) < 200
    done = cli("check", path, "--quick")
    assert f"fitted pixels    {facts['fitted_pixels']} of 3600" in done.stdout
    assert done.stdout.endswith("The job is valid.\n") and not done.stderr


@pytest.mark.parametrize("noise, warns", [("correlated", False), ("correlation-ignored", True)])
def test_warning_of_correlated_noise(cli, tmp_path, noise, warns):
    done = cli("check", save_job(mock_job(noise=noise), tmp_path), "--quick")
    assert ('correlation = "sky"' in done.stderr) == warns


@pytest.mark.parametrize(
    ("matrix", "is_east", "words"),
    [
        ([[-1, 0], [0, 1]], True, "north is up"),
        ([[-1, 1], [1, 1]], True, "up is 45 degrees east of north"),
        ([[1, -1], [1, 1]], True, "west of north, mirrored (east is clockwise from north)"),
        ([[1, 0], [0, 1]], False, "north is not known"),
    ],
)
def test_the_orientation_is_in_an_astronomers_words(matrix, is_east, words):
    job = tiny_job()
    grid = replace(job.observation.grid, matrix=0.1 * np.array(matrix))
    lines = job_lines(job.with_observation(replace(job.observation, grid=grid)), is_east)
    assert next(line for line in lines if "orientation" in line).endswith(words)


def test_other_warnings(cli, tmp_path):
    model = MASS.replace("value = 1.0", "value = 1.5") + "[source]\nr_pix = 1"
    warnings = cli("check", Folder(tmp_path).write(model=model), "--quick").stderr
    for text in ("times the job's noise", "r_pix 1", "mass0.theta_E starts on a bound"):
        assert text in warnings


def test_warnings_of_a_wrong_sign_and_a_wrong_pixel_scale(cli, tmp_path):
    job = mock_job()
    observation = job.observation
    wrong = replace(
        observation,
        image=-observation.image,
        grid=replace(observation.grid, matrix=observation.grid.matrix * 1e3),
    )
    warnings = cli("check", save_job(job.with_observation(wrong), tmp_path), "--quick").stderr
    assert "no light above the noise" in warnings and "must both be in arcseconds" in warnings


def test_fluxes_beyond_single_precision_are_refused(cli, tmp_path):
    folder = Folder(tmp_path)
    folder.fits("image", IMAGE * 1e-20)
    folder.fits("noise", np.full(IMAGE.shape, 1e-20))
    job = folder.write(noise='noise_map = "noise.fits"\n')
    assert "its noise by 1e20" in cli("check", job, status=2).stderr
    folder.fits("image", np.where(IMAGE > 3, -1e30, IMAGE))
    assert "flag for bad data" in cli("check", folder.write(), status=2).stderr


def test_bad_job_gets_one_line(cli, tmp_path):
    done = cli("check", Folder(tmp_path).write("maks = 1"), status=2)
    assert done.stderr.count("\n") == 1 and "did you mean mask?" in done.stderr and not done.stdout
