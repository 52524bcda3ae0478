"""Mocks and calibrations, called from Python."""

import json

import numpy as np
import pytest

from slit_hpc import InputError, calibrate_errors, load_job, simulate_lens
from slit_hpc.simulation.suite import make_mock
from tests.workflows.test_calibration import SMALL, with_free


def test_a_mock_is_that_of_the_suite_and_of_its_files(tmp_path):
    mock = simulate_lens(index=3, seed=np.int64(2), snr=200, **SMALL)
    same = make_mock(3, 2, snr=200, **SMALL)
    assert np.array_equal(mock.job.observation.image, same.job.observation.image)
    assert mock.path is None and not mock.job.truth
    assert "36 x 36" in repr(mock) and len(repr(mock)) < 100 and len(repr(mock.truth)) < 100

    written = simulate_lens(str(tmp_path), index=3, seed=2, snr=200, **SMALL)
    assert load_job(written.path).truth == mock.truth.parameters
    assert json.loads((tmp_path / "truth.json").read_text()) == mock.summary


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (simulate_lens, {"lenses": "SIE"}, "lenses is not an option; .* lens, "),
        (simulate_lens, {"raw": True, "index": 0}, "give only one"),
        (simulate_lens, {"raw": True, "crowded": True}, "give only one"),
        (simulate_lens, {"crowded": "cluster"}, "crowded is 'cluster'; choose from satellite"),
        (simulate_lens, {"crowded": True, "telescope": "webb"}, "choose from euclid, hubble"),
        (simulate_lens, {"crowded": True, "bands": 4}, "bands is 4; allowed: 1 to 3"),
        (simulate_lens, {"crowded": True, "snr": 50}, "takes only --telescope and --bands"),
        (simulate_lens, {"bands": 2}, "add --crowded"),
        (simulate_lens, {"seed": -1}, "seed is -1"),
        (simulate_lens, {"pixels": 40.5}, "pixels is 40.5"),
        (simulate_lens, {"snr": "high"}, "snr is 'high'"),
        (simulate_lens, {"lens_light": "no"}, "True or False"),
        (simulate_lens, {"galaxies": "absent.fits"}, "galaxy absent.fits: no such file"),
        (calibrate_errors, {"mocks": 0}, "mocks is 0"),
        (calibrate_errors, {"r_pix": [2, 0.5]}, "r_pix is 0.5"),
        (calibrate_errors, {"camera": "nircam"}, "choose from"),
        (calibrate_errors, {"job": 3}, "a Job, or the path"),
    ],
)
def test_bad_arguments_are_refused_before_any_file(tmp_path, function, options, message):
    with pytest.raises(InputError, match=message):
        function(out=tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_a_job_in_memory_is_calibrated_with_no_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = with_free(make_mock(1, snr=200, **SMALL), "mass0.theta_E").job
    calibration = calibrate_errors(job, mocks=1, r_pix=2)
    (record,) = calibration.records
    value, sd = record.estimates["laplace"]["mass0.theta_E"]
    z = (value - record.truth["mass0.theta_E"]) / sd
    assert calibration.parameters["mass0.theta_E"].mean_z == pytest.approx(z)
    assert calibration.rms_z == pytest.approx(abs(z)) and calibration.table(r_pix=2).fits == 1
    assert calibration.picture is None and not list(tmp_path.iterdir())
    assert len(repr(calibration)) < 80 and f"{z:+.2f}" in str(calibration)
    assert calibration.plot().axes[0].lines[0].get_ydata() == pytest.approx([z])
    with pytest.raises(InputError, match="fitted at 2"):
        calibration.table(r_pix=3)
    with pytest.raises(InputError, match="no mock was fitted"):
        calibration.table("chain")
