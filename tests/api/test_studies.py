"""The scan, the comparison and the refinement, called from Python on jobs that have no file."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import slit_hpc
from slit_hpc import InputError, compare_models, load_job, refine_source, save_job, scan_subhaloes
from slit_hpc.model.components import Component
from slit_hpc.model.job_tables import SourceSettings
from slit_hpc.simulation.suite import make_mock
from tests.workflows.test_refinement import SMALL
from tests.workflows.test_scan import CLUMP, ring_job

QUICK = {"r_pix": 2, "max_order": 2, "max_components": 1}


@pytest.fixture(scope="module")
def known_lens():
    """A job whose lens is fixed at the truth, so that only its source is fitted."""
    mock = make_mock(1, snr=200, **SMALL)
    return mock.job.with_parameters(mock.truth.parameters)


def test_a_scan_with_no_folder_returns_its_maps_and_its_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = scan_subhaloes(ring_job(CLUMP), free_form=True)
    feature, true = scan.detections[0], (CLUMP["center_x"], CLUMP["center_y"])
    assert (feature.x, feature.y) == pytest.approx(true, abs=0.2) and feature.mass > 0
    peak = [axis.flat[scan.convergence.argmax()] for axis in scan.grid.coordinates()]
    assert peak == pytest.approx(true, abs=0.15) and feature.significance > scan.threshold
    assert scan.picture is None and not list(tmp_path.iterdir())
    assert len(repr(scan)) < 80 and f"{feature.significance:.1f} sigma" in str(scan)
    arcs, significance, _ = scan.plot().axes
    assert np.array_equal(significance.images[0].get_array(), scan.significance)
    assert [feature.x, feature.y] in [line.get_xydata()[0].tolist() for line in arcs.lines]


def test_models_are_compared_under_their_names():
    source = {"R_sersic": 0.177, "n_sersic": 0.5, "center_x": 0.03, "center_y": 0.0}
    analytic = SourceSettings(r_pix=(1,), solver="analytic")  # which makes the fits quick
    job = replace(ring_job(), source_light=(Component("SERSIC", source),), source=analytic)
    wrong = job.with_parameters({"mass1.gamma2": job.mass[1].parameters["gamma2"] + 0.04})
    comparison = compare_models({"wrong": wrong, "007": job})
    assert [model.name for model in comparison.models] == ["wrong", "007"]
    assert comparison.best == comparison["007"] and comparison.best.free == tuple(job.free())
    assert comparison.best.log_evidence - comparison["wrong"].log_evidence > 5
    assert 0 < comparison.best.log_evidence_sd < 0.3 and len(repr(comparison)) < 80
    assert str(comparison).splitlines()[2].split()[-3:] == ["best", comparison.best.grade, "007"]


def test_jobs_that_share_a_file_are_told_apart(known_lens, tmp_path):
    job = load_job(save_job(known_lens, tmp_path))
    other = job.with_observation(replace(job.observation, noise=2 * job.observation.noise))
    with pytest.raises(InputError, match="model 0 and model 1 are not of the same pixels"):
        compare_models([job, other])


def test_a_refined_job_in_memory_is_written_with_its_data(known_lens, tmp_path):
    refined = refine_source(known_lens, tmp_path / "refined.toml", **QUICK)
    assert refined.path == tmp_path / "refined" / "job.toml" and len(repr(refined)) < 80
    written, (component,) = load_job(refined.path), refined.components
    assert written.source == refined.job.source
    assert written.free()["source_light0.center_x"].value == component.x
    assert slit_hpc.reconstruct_source(written, 2).chi2_nu == pytest.approx(refined.chi2_nu)
    with pytest.raises(InputError, match="already exists"):
        refine_source(known_lens, tmp_path / "refined.toml")


def test_a_refined_job_keeps_the_users_comments(known_lens, tmp_path):
    path = save_job(known_lens, tmp_path)
    path.write_text(path.read_text().replace("[[mass]]", "# From the paper.\n[[mass]]", 1))
    refined = refine_source(str(path), tmp_path / "new.toml", **QUICK)
    assert "# From the paper.\n[[mass]]" in refined.path.read_text()
    assert load_job(refined.path).source == refined.job.source


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (scan_subhaloes, {"false_alarm": 0}, "from 0.002 to 0.5"),
        (scan_subhaloes, {"false_alarm": "1%"}, "false_alarm is '1%'"),
        (scan_subhaloes, {"r_pix": 0}, "r_pix is 0; allowed: a number >= 1"),
        (scan_subhaloes, {"r_pix": 5000}, "memory"),
        (scan_subhaloes, {"processes": 1.5}, "processes is 1.5"),
        (compare_models, {}, "a list or a dict"),
        (refine_source, {"max_components": 0}, "max_components is 0"),
        (refine_source, {"target": float("nan")}, "target is nan"),
        (refine_source, {"max_order": 21}, "0 to 20"),
    ],
)
def test_bad_arguments_are_refused_before_any_file(
    known_lens, tmp_path, function, options, message
):
    with pytest.raises(InputError, match=message):
        function(known_lens, out=tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_under_mpi_only_the_first_rank_goes_on_and_the_others_stay_light():
    script = """
import sys, slit_hpc, slit_hpc.commands.scan, slit_hpc.commands.calibrate
try:
    slit_hpc.compare_models([])
except slit_hpc.InputError as error:
    sys.stdout.write(f"{error}\\n")
except SystemExit as stop:
    heavy = {"astropy", "h5py", "emcee", "matplotlib", "numba"} & sys.modules.keys()
    sys.stdout.write(f"worker left with {stop.code} and {sorted(heavy)}\\n")
"""
    words = ["mpiexec", "-n", "2", sys.executable, "-c", script]
    run = subprocess.run(words, capture_output=True, text=True, input="", check=True, timeout=120)
    master, worker = sorted(run.stdout.splitlines())
    assert master.startswith("jobs is empty") and worker == "worker left with 0 and []"
