"""What `check` prints, and when it warns."""

from dataclasses import replace

import pytest
from job_files import MASS, Folder

from slit_hpc.io.job_writer import save_job
from slit_hpc.simulation.suite import make_mock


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


def test_other_warnings(cli, tmp_path):
    model = MASS.replace("value = 1.0", "value = 1.5") + "[source]\nr_pix = 1"
    warnings = cli("check", Folder(tmp_path).write(model=model), "--quick").stderr
    for text in ("times the job's noise", "r_pix 1", "mass0.theta_E starts on a bound"):
        assert text in warnings


def test_bad_job_gets_one_line(cli, tmp_path):
    done = cli("check", Folder(tmp_path).write("maks = 1"), status=2)
    assert done.stderr.count("\n") == 1 and "did you mean mask?" in done.stderr and not done.stdout
