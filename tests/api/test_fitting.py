"""`fit_lens` and `optimize`: the fit that they return, their progress, and the fit that is kept."""

import logging
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy import units
from matplotlib.figure import Figure

import slit_hpc
from slit_hpc.io.chain_store import kept_fit
from slit_hpc.io.chain_store.chain_file import read_chain
from slit_hpc.io.chain_store.kept_fit import KeptFit, Unusable, read_kept_fit, write_kept_fit
from slit_hpc.model.components import Component
from slit_hpc.results.derived import axis_ratio_and_angle
from slit_hpc.sampling import keeping_fitter, pilot
from slit_hpc.sampling.kept_stages import find_kept_fit
from tests.run_helpers import assert_same_chain, save_tiny_job

KEPT = "job_fit_rpix2.h5"
# The command, which waits after the line of progress that holds a word, so no signal is late.
PAUSING = """
import logging, sys, time
from slit_hpc.commands.main import main

class Pause(logging.Handler):
    def emit(self, record):
        time.sleep(60 * (sys.argv[1] in record.getMessage()))

logging.root.addHandler(Pause())
main(sys.argv[2:])
"""


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """A fit at r_pix 2, which is kept beside its job file."""
    return slit_hpc.fit_lens(save_tiny_job(tmp_path_factory.mktemp("fitted")), keep=True)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The folder of chains at r_pix 2 and 3 that no kept fit has helped."""
    folder = tmp_path_factory.mktemp("reference")
    slit_hpc.sample_posterior(save_tiny_job(folder), folder / "run", steps=10)
    return folder / "run"


@pytest.fixture
def job(fit, tmp_path):
    """The path of a copy of the job file, with the kept fit beside it."""
    return shutil.copytree(fit.job.path.parent, tmp_path / "moved [here]") / "job.toml"


@pytest.fixture
def unfitted(job):
    job.with_name(KEPT).unlink()
    return job


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.delattr(pilot, "descend_to_mode")


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.delattr(pilot, "fit")


def assert_same_fit(ours, theirs):
    np.testing.assert_equal(ours.posterior.pilot.to_arrays(), theirs.posterior.pilot.to_arrays())


def assert_same_run(folder, reference):
    for name in "rpix2.h5", "rpix3.h5":
        assert_same_chain(folder / name, reference / name)
        ours, theirs = read_chain(folder / name), read_chain(reference / name)
        np.testing.assert_equal(ours.pilot, theirs.pilot)
        assert (ours.diagnostics, ours.best_log_prob) == (theirs.diagnostics, theirs.best_log_prob)


def test_the_source_can_be_read_at_positions_with_units(fit):
    x, y = np.array([[0.05, -0.02], [0.03, 0.1]])
    brightness = fit.reconstruction.brightness
    assert brightness(x, y).min() > 0
    np.testing.assert_allclose(brightness(1e3 * x * units.mas, y * units.arcsec), brightness(x, y))


def test_a_fit_has_the_rows_of_a_run(fit, reference):
    assert list(fit.parameters) == list(slit_hpc.load_results(reference).parameters)
    row, ratio = fit.parameters["mass0.e1"], fit.parameters["mass0.axis_ratio"]
    assert (row.mean, row.sd) == (fit.posterior.start[1], fit.posterior.covariance[1, 1] ** 0.5)
    e2 = fit.lens.deflectors[0].values["e2"]
    low, best, high = (axis_ratio_and_angle(e1, e2)[0] for e1 in (row.lower, row.mean, row.upper))
    assert ratio.mean == pytest.approx(best, abs=1e-12)
    assert ratio.sd == pytest.approx(abs(high - low) / 2, rel=0.1)
    assert fit.quasar == {} and max(len(repr(fit)), len(repr(fit.posterior))) < 80


def test_a_fit_draws_itself(fit):
    assert isinstance(fit.plot(), Figure)
    html = fit._repr_html_()
    assert fit.headline in html and "mass0.axis_ratio" in html and "data:image/png" in html


def test_the_job_is_saved_at_its_best_fit(fit, tmp_path):
    for name, written in ("best.toml", "best.toml"), ("copy", "copy/job.toml"):
        assert fit.save_job(tmp_path / name) == tmp_path / written
        starts = [p.value for p in slit_hpc.load_job(tmp_path / written).free().values()]
        assert starts == fit.posterior.start.tolist()
        with pytest.raises(slit_hpc.InputError, match="already exists"):
            fit.save_job(tmp_path / name)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"job": 3}, "job is of the type int"),
        ({"r_pix": "fine"}, "r_pix = 'fine'"),
        ({"threads": 0}, "threads is 0"),
        ({"keep": 2}, "keep is 2"),
        ({"picture": "fit.jpg"}, "a .png or a .pdf"),
        ({"out": "job.toml"}, "already exists"),
    ],
)
def test_bad_options_are_refused_before_the_fit(unfitted, monkeypatch, no_fit, options, words):
    monkeypatch.chdir(unfitted.parent)
    with pytest.raises(slit_hpc.InputError, match=words):
        slit_hpc.fit_lens(**{"job": unfitted, **options})


def test_python_logs_each_stage_and_writes_nothing(fit, unfitted, caplog, monkeypatch):
    monkeypatch.chdir(unfitted.parent)
    monkeypatch.setattr(keeping_fitter, "_REMINDER_SECONDS", 0.02)
    caplog.set_level(logging.INFO, "slit_hpc")
    before = sorted(os.listdir())
    assert_same_fit(slit_hpc.fit_lens(unfitted), fit)
    timed = re.findall(r"r_pix 2: (\w+) .*\(\d+ s\)", caplog.text)
    assert [w for w in timed if w != "still"] == ["searching", "refining", "measuring", "the"]
    assert "still measuring" in caplog.text and sorted(os.listdir()) == before


def test_optimize_prints_the_kept_fit_with_its_derived_values(fit, job, cli, no_fit, undrawn):
    done = cli("optimize", job, "--r-pix", 2, "--json")
    assert f"using the fit that is kept in {job.with_name(KEPT)}" in done.stderr
    rows = {name: {"value": row.mean, "sd": row.sd} for name, row in fit.parameters.items()}
    assert done.json["parameters"] | done.json["derived"] == rows
    assert list(done.json["parameters"]) == fit.posterior.names
    assert done.json["covariance"] == fit.posterior.covariance.tolist()
    value, error = fit.parameters["mass0.axis_ratio"].with_error().split(" ± ")
    printed = cli("optimize", job).stdout
    assert re.search(rf"mass0.axis_ratio +{value} +\+- {error}\s", printed)
    assert printed.startswith(f"{fit}\n") and len(repr(fit)) < 100


def test_a_wrong_name_or_order_is_met_with_the_right_one(fit):
    for name in ("theta_E", "mass0.theta_e", "mass.thetaE"):
        with pytest.raises(KeyError, match="did you mean 'mass0.theta_E'"):
            fit.parameters[name]
    with pytest.raises(slit_hpc.InputError, match=r"swapped.*sample_posterior\(fit, 'run2'\)"):
        slit_hpc.sample_posterior("run2", fit)


def test_a_stale_fit_is_mentioned_once(job, caplog):
    changed = slit_hpc.load_job(job).with_values({"mass0.e1": 0.0123})
    with caplog.at_level(logging.INFO, "slit_hpc"):
        assert find_kept_fit(changed, 2, [job.parent, job.parent]) is None
    assert caplog.text.count("not using") == 1


def test_a_finished_chain_takes_the_jobs_new_list_of_r_pix(job, cli):
    run = job.parent / "run"
    words = "sample", job, "--out", run, "--steps", 2
    assert "r_pix 2 into" in cli(*words, "--r-pix", 2, "--dry-run").stdout
    assert "also lists r_pix 3" in cli(*words, "--r-pix", 2).stderr
    before = slit_hpc.load_results(run)
    assert any("missing r_pix 3" in w and "`slit-hpc sample`" in w for w in before.warnings)
    job.write_text(re.sub(r"r_pix = \[.*?\]", "r_pix = [2]", job.read_text()))
    assert "also lists" not in cli(*words).stderr
    after = slit_hpc.load_results(run)
    assert after.run.missing == () and np.array_equal(after.samples, before.samples)


def test_sample_starts_from_the_kept_fit_and_gives_the_same_chains(job, reference, cli, no_search):
    said = cli("sample", job, "--out", job.parent / "run", "--steps", 10).stderr
    assert "r_pix 2: using the fit that is kept in" in said and "r_pix 3: skipping the sea" in said
    assert said.count("finding the best fit") == 1 and " s)" not in said and "round" not in said
    assert_same_run(job.parent / "run", reference)


def test_a_fit_in_place_of_the_job_gives_the_same_chains(fit, reference, tmp_path, no_search):
    posterior = slit_hpc.Posterior(replace(fit.job, path=None), 2, fit.posterior.pilot)
    slit_hpc.sample_posterior(replace(fit, posterior=posterior), tmp_path, steps=10)
    assert_same_run(tmp_path, reference)


@pytest.mark.slow
def test_the_tasks_of_an_array_start_from_the_kept_fit_on_any_ranks(job, reference, command):
    for task, ranks in enumerate((2, 3)):
        words = job, "--out", job.parent / "run", "--steps", 10
        env = {"SLURM_ARRAY_TASK_ID": str(task)}
        said = command("sample", *words, launcher=("mpiexec", "-n", ranks), env=env).stderr
        assert said.count("the fit that is kept in") == 1
    assert_same_run(job.parent / "run", reference)


def test_another_r_pix_takes_the_mode_and_keeps_its_own_file(job, reference, no_search):
    before = job.with_name(KEPT).read_bytes()
    finer = slit_hpc.fit_lens(job, 3, keep=True)
    assert np.array_equal(finer.posterior.covariance, read_chain(reference / "rpix3.h5").covariance)
    assert finer.files.kept.name == "job_fit_rpix3.h5"
    assert job.with_name(KEPT).read_bytes() == before


def optimizing(job, pause_at="no such line"):
    argv = [sys.executable, "-c", PAUSING, pause_at, "optimize", job]
    return subprocess.Popen(argv, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize(
    ("number", "status", "stage"),
    [
        (signal.SIGKILL, -9, "the errors"),
        pytest.param(signal.SIGKILL, -9, "its source", marks=pytest.mark.slow),
        pytest.param(signal.SIGTERM, 75, "its source", marks=pytest.mark.slow),
        pytest.param(signal.SIGINT, 75, "the errors", marks=pytest.mark.slow),
    ],
)
def test_a_stopped_fit_resumes_to_the_same_bits(fit, unfitted, no_search, number, status, stage):
    with optimizing(unfitted, stage) as process:
        assert any(stage in line for line in process.stderr)
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read() and process.wait() == status
    stages = read_kept_fit(unfitted.with_name(KEPT), fit.job).stages
    assert list(stages) == {"its source": ["mode"], "the errors": ["mode", "refit"]}[stage]
    assert_same_fit(slit_hpc.fit_lens(unfitted, keep=True), fit)
    assert list(read_kept_fit(unfitted.with_name(KEPT), fit.job).stages) == ["mode", "finished"]


@pytest.mark.slow
def test_two_commands_at_once_leave_one_sound_fit(fit, unfitted, no_fit):
    with optimizing(unfitted) as first, optimizing(unfitted) as second:
        said = first.stderr.read() + second.stderr.read()
        assert (first.wait(), second.wait()) == (0, 0) and "not kept" not in said
    assert_same_fit(slit_hpc.fit_lens(unfitted), fit)
    assert not list(unfitted.parent.glob(".*"))


def test_any_change_that_shapes_the_fit_makes_it_stale(fit):
    job, observation = fit.job, fit.job.observation
    image = observation.image.copy()
    image[16, 16] = np.nextafter(image[16, 16], np.inf)
    for changed in (
        job.with_observation(replace(observation, image=image)),
        job.with_values({"mass0.e1": 0.01}),
        job.with_parameters({"mass0.e2": 0.2}),
        replace(job, source=replace(job.source, tolerance=0.1)),
        replace(job, search=None),
        replace(job, plugin_checksums=("edited",)),
    ):
        with pytest.raises(Unusable, match="the job has changed"):
            read_kept_fit(fit.files.kept, changed)
    harmless = {"redshifts": (0.3, 1.5), "text": "# new", "sampler": replace(job.sampler, seed=4)}
    assert read_kept_fit(fit.files.kept, replace(job, **harmless)).r_pix == 2


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("LIKELIHOOD", 99, "this release has 99"),
        ("FORMAT_VERSION", 0, "a later release"),
        ("package_versions", dict, "other versions"),
        ("get_host_cpu_name", str, "another processor"),
    ],
)
def test_a_fit_by_other_software_is_not_used(fit, monkeypatch, name, value, words):
    monkeypatch.setattr(kept_fit, name, value)
    with pytest.raises(Unusable, match=words):
        read_kept_fit(fit.files.kept, fit.job)


def test_a_profile_that_no_plugin_holds_is_known_by_its_rays(fit, tmp_path):
    job = replace(fit.job, mass=(*fit.job.mass, Component("SHEET")))
    slit_hpc.register_mass_profile("SHEET", lambda x, y: (0.01 * x, 0.01 * y))
    write_kept_fit(tmp_path / KEPT, job, KeptFit(2, {"mode": {"theta": fit.mode}}))
    assert read_kept_fit(tmp_path / KEPT, job).r_pix == 2
    slit_hpc.register_mass_profile("SHEET", lambda x, y: (0.02 * x, 0.02 * y))
    with pytest.raises(Unusable, match="a mass profile has changed"):
        read_kept_fit(tmp_path / KEPT, job)


def test_a_damaged_file_is_refused_unless_its_content_is_intact(fit, tmp_path):
    whole, path = fit.files.kept.read_bytes(), tmp_path / KEPT
    intact = read_kept_fit(fit.files.kept, fit.job)
    places = [*range(0, 3000, 29), *np.linspace(3000, len(whole) - 1, 10, dtype=int)]
    flipped = (whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in places)
    refused = 0
    for content in b"", whole[:1500], whole[:-1], *flipped:
        path.write_bytes(content)
        try:
            kept = read_kept_fit(path, fit.job)
            np.testing.assert_equal((kept.r_pix, kept.stages), (2, intact.stages))
        except Unusable:
            refused += 1
    assert refused > 20


def test_a_damaged_fit_is_made_again(fit, job, caplog):
    caplog.set_level(logging.INFO, "slit_hpc")
    path = job.with_name(KEPT)
    path.write_bytes(path.read_bytes()[:5000])
    assert_same_fit(slit_hpc.fit_lens(job, keep=True), fit)
    assert "as it is damaged" in caplog.text and "finished" in read_kept_fit(path, fit.job).stages


@pytest.mark.parametrize("kind", ["text", "hdf5", "folder", "link"])
def test_a_users_own_file_is_left_alone(job, tmp_path, caplog, no_fit, kind):
    path = tmp_path / KEPT
    if kind == "hdf5":
        with h5py.File(path, "w") as root:
            root.attrs["format_version"] = 1
    else:
        make = {"text": path.touch, "folder": path.mkdir, "link": lambda: path.symlink_to("gone")}
        make[kind]()
    before = path.lstat()
    assert slit_hpc.fit_lens(job, keep=tmp_path).files.kept is None
    assert (path.lstat().st_ino, path.lstat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert "is another kind of file" in caplog.text


def test_a_full_disk_costs_one_warning_and_not_the_fit(fit, unfitted, caplog):
    limits, before = resource.getrlimit(resource.RLIMIT_FSIZE), os.listdir(unfitted.parent)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        again = slit_hpc.fit_lens(unfitted, keep=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same_fit(again, fit)
    assert caplog.text.count("the fit is not kept") == 1 and again.files.kept is None
    assert os.listdir(unfitted.parent) == before


def test_the_fit_of_a_read_only_job_is_kept_and_found_here(job, tmp_path, monkeypatch, no_fit):
    monkeypatch.chdir(tmp_path)
    job.parent.chmod(0o555)
    kept = slit_hpc.fit_lens(job, keep=True).files.kept
    job.parent.chmod(0o755)
    assert kept.resolve() == tmp_path / KEPT
    job.with_name(KEPT).unlink()
    assert slit_hpc.sample_posterior(job, "run", r_pix=2, steps=10).names
