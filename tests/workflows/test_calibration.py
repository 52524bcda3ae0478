"""Calibration: its statistics on known distributions, and whole runs on small mocks."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from slit_hpc.io.job_writer import save_job
from slit_hpc.model.components import Component, Free
from slit_hpc.model.job_tables import SamplerSettings, SearchRecord
from slit_hpc.profiles.registry import register_mass_profile
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.suite import make_mock
from slit_hpc.workflows.calibration import statistics
from slit_hpc.workflows.calibration.fitting import fit_mock
from slit_hpc.workflows.calibration.matched_mocks import MatchedMocks
from slit_hpc.workflows.calibration.plan import Plan
from slit_hpc.workflows.calibration.record import Record
from slit_hpc.workflows.calibration.result import Calibration
from slit_hpc.workflows.calibration.summary import as_text, summarise

SMALL = {"camera": "ir", "theta_e": 0.8, "pixels": 36, "lens": "SIE", "configuration": "quad"}
FLAGS = [word for k, v in SMALL.items() for word in (f"--{k.replace('_', '-')}", v)]


def record(mock, value, sd, r_pix=3, **others):
    estimates = {"laplace": {"mass0.theta_E": (value, sd)}}
    return Record(mock, r_pix, {}, {"mass0.theta_E": 1.0}, **{"estimates": estimates, **others})


def with_free(mock, *names):
    """The mock with its other parameters fixed at the truth, which makes a chain cheap."""
    true = mock.truth.parameters
    job = mock.job.with_parameters({k: v for k, v in true.items() if k not in names})
    truth = replace(mock.truth, parameters={name: true[name] for name in names})
    return replace(mock, job=job, truth=truth)


@pytest.fixture(scope="module")
def small():
    return make_mock(1, snr=200, **SMALL)


@pytest.fixture(scope="module")
def finished(command, tmp_path_factory):
    """Two mocks, fitted over two MPI ranks."""
    out = tmp_path_factory.mktemp("calibration")
    words = "--out", out, "--mocks", 2, "--r-pix", 2, *FLAGS, "--json"
    return out, command("calibrate", *words, launcher=("mpiexec", "-n", 2)).json


@pytest.mark.parametrize(
    ("bias", "scatter", "rms", "inside"),
    [(0, 1, 1, (0.683, 0.95)), (0, 2, 2, (0.383, 0.673)), (1, 1, 2**0.5, (0.477, 0.83))],
)
def test_scores_of_known_distributions(bias, scatter, rms, inside):
    z = np.random.default_rng(0).normal(bias, scatter, 4000)
    table = statistics.table([record(i, 1 + 0.1 * v, 0.1) for i, v in enumerate(z)], "laplace")
    score = table.parameters["mass0.theta_E"]
    assert (score.mean_z, score.bias / 0.1, score.rms_z) == pytest.approx(
        (bias, bias, rms), abs=0.07
    )
    assert (score.coverage_68, score.coverage_95) == pytest.approx(inside, abs=0.02)
    if not bias:
        assert score.rms_z_error == pytest.approx(rms / np.sqrt(2 * z.size), rel=0.1)


def test_combining_is_an_equal_mixture():
    rng = np.random.default_rng(0)
    pooled = np.concatenate([rng.normal(1.1, 0.01, 10**5), rng.normal(1.5, 0.3, 10**5)])
    (miss,) = statistics.misses([record(0, 1.1, 0.01, 2), record(0, 1.5, 0.3, 3)], "laplace")
    assert (miss.error, miss.sd) == pytest.approx((pooled.mean() - 1, pooled.std()), abs=2e-3)


def test_failures_are_counted_and_shown(tmp_path):
    failed = record(1, 0, 0, 3, estimates={}, failures={"laplace": "no arcs"})
    records = [record(0, 1.1, 0.1, 2), record(0, 1.1, 0.1, 3), record(1, 9.0, 0.1, 2), failed]
    summary = summarise(records)
    tables = summary["laplace"]["r_pix"]
    assert {k: t["failed"] for k, t in tables.items()} == {"2": 0, "3": 1, "combined": 1}
    assert tables["combined"]["overall"]["n"] == 1
    assert "mock 1, r_pix 3, laplace: no arcs" in as_text(summary)
    assert "1 of 1 failed" in as_text(summarise([failed]))
    nothing = Calibration((failed,), summarise([failed]))
    assert np.isnan(nothing.rms_z) and nothing.failures == [failed] and "1 failed" in repr(nothing)
    nothing.plot().savefig(tmp_path / "none.png")
    assert (tmp_path / "none.png").read_bytes().startswith(b"\x89PNG")


def test_a_fit_that_fails_gives_a_record_without_numbers(small):
    register_mass_profile("UNDEFINED", lambda x, y, a: (x * np.nan, y))
    job = replace(small.job, mass=(Component("UNDEFINED", {"a": Free(1, 0, 2)}),))
    result = fit_mock(replace(small, job=job), 0, 2, ("laplace", "chain"))
    assert "UNDEFINED at a = 1 gives NaN" in result.failures["chain"]
    assert not result.estimates and set(result.failures) == {"laplace", "chain"}


def test_chains_agree_with_laplace_and_neither_sees_the_truth(small):
    mock = with_free(small, "mass0.theta_E", "mass0.e1")
    sampler = SamplerSettings(walkers=12, max_steps=40)
    mock = replace(mock, job=replace(mock.job, sampler=sampler))
    result = fit_mock(mock, 0, 2, ("laplace", "chain"))
    compared = statistics.agreement([result])
    assert 0.7 < compared["lowest_sd_ratio"] < compared["highest_sd_ratio"] < 1.4
    assert compared["largest_shift"] < 0.6 and result.converged is False

    lie = replace(mock.truth.source, values=mock.truth.source.values[::-1] * 3)
    truth = replace(mock.truth, source=lie, parameters=dict.fromkeys(mock.truth.parameters, 5.0))
    blind = fit_mock(replace(mock, truth=truth), 0, 2, ("laplace",))
    assert blind.estimates["laplace"] == result.estimates["laplace"]


def test_the_threshold_solver_gets_only_chains():
    assert {task.methods for task in Plan(solver="threshold").tasks()} == {("chain",)}
    tasks = Plan(mocks=3, chains=1, r_pix=(3, 2, 3)).tasks()
    assert [(t.r_pix, len(t.methods)) for t in tasks] == [(2, 2), (3, 2), *[(2, 1), (3, 1)] * 2]


@pytest.mark.parametrize("quasar", ["SOURCE_POSITION", "LENSED_POSITION"])
def test_fluxes_are_matched_to_their_images(quasar):
    mock = make_mock(1, snr=400, quasar=quasar, lens_light=True, **SMALL)
    fluxes = fit_mock(with_free(mock, "mass0.theta_E"), 0, 2, ("laplace",)).fluxes
    for name in ("lens_light", *(f"point_image{i}" for i in range(4))):
        assert fluxes[name][0] == pytest.approx(fluxes[name][1], rel=0.2)


@pytest.mark.slow
def test_a_run_over_mpi_writes_its_tables_and_plot(finished):
    out, summary = finished
    table = summary["laplace"]["r_pix"]["2"]
    assert (table["fits"], table["failed"], table["overall"]["n"]) == (2, 0, 14)
    assert json.loads((out / "calibration.json").read_text())["laplace"] == summary["laplace"]
    assert (out / "calibration.png").stat().st_size > 10_000


def rms_z(mocks):
    """The rms of z over four parameters of each mock, which are chosen to be little correlated."""
    names, z = ("mass0.theta_E", "mass0.e1", "mass0.center_x", "mass1.gamma2"), []
    for index, mock in enumerate(with_free(mock, *names) for mock in mocks):
        mock = replace(mock, job=replace(mock.job, search=SearchRecord(0.8, 1000.0)))
        estimates = fit_mock(mock, index, 2, ("laplace",)).estimates["laplace"]
        z += [(estimates[k][0] - mock.truth.parameters[k]) / estimates[k][1] for k in names]
    return np.sqrt(np.mean(np.square(z)))


@pytest.mark.slow
def test_the_errors_hold_and_half_of_them_would_not():
    """32 numbers give the rms to 0.125, so errors of half or twice their size are 4σ away."""
    assert 0.7 < rms_z(make_mock(1, snr=200, draw=draw, **SMALL) for draw in range(8)) < 1.4


@pytest.mark.slow
def test_the_errors_hold_within_a_fifth_over_the_suite():
    """Thirty lenses, with six of each kind of source, give the rms to about 0.05.

    The bounds are a factor of 1.5 apart. So whichever errors pass, those 1.5 times as large or as
    small do not.
    """
    assert 0.8 < rms_z(make_mock(index, snr=200, **SMALL) for index in range(30)) < 1.2


@pytest.mark.slow
def test_a_serial_resume_does_only_what_is_missing(cli, finished, tmp_path):
    out = shutil.copytree(finished[0], tmp_path / "moved")
    (out / "fits" / "mock0001-rpix2.json").unlink()
    again = cli("calibrate", "--out", out, "--mocks", 2, "--r-pix", 2, *FLAGS, "--json")
    assert "1 of 2 fits to do" in again.stderr
    assert again.json["laplace"] == finished[1]["laplace"]

    refused = cli("calibrate", "--out", out, "--seed", 7, *FLAGS, status=2)
    assert "seed was 0 and is 7" in refused.stderr
    foreign = json.loads((path := out / "fits" / "mock0000-rpix2.json").read_text())
    foreign["made_from"]["setup"] = "that of another seed"
    path.write_text(json.dumps(foreign))
    assert "cannot be pooled" in cli("calibrate", "--out", out, *FLAGS, status=2).stderr
    path.write_text("{")
    assert "damaged" in cli("calibrate", "--out", out, *FLAGS, status=2).stderr


def test_matched_keep_the_users_camera_and_lens(small):
    matched = MatchedMocks.of(small.job_with_truth(), 2)
    first, second = (matched.mock(Recipe(), index, 0) for index in (0, 2))
    observation, users = first.job.observation, small.job.observation
    assert all(getattr(observation, key) is getattr(users, key) for key in ("psf", "noise", "mask"))
    assert np.std((observation.image - first.truth.image) / observation.noise) == pytest.approx(
        1, abs=0.07
    )
    assert np.linalg.norm(first.truth.image / observation.noise) == pytest.approx(200, rel=0.1)
    assert first.truth.parameters == second.truth.parameters and not first.job.truth
    assert first.truth.parameters == pytest.approx(small.truth.parameters, abs=0.06)
    for (name, prior), sd in zip(first.job.free().items(), matched.sd, strict=True):
        assert prior.min <= prior.value <= prior.max
        assert abs(prior.value - first.truth.parameters[name]) > 0.2 * sd


def test_a_users_job_is_calibrated_and_may_not_change(cli, small, tmp_path):
    job = with_free(small, "mass0.theta_E").job
    words = "--out", tmp_path / "out", "--mocks", 1, "--r-pix", 2
    summary = cli("calibrate", save_job(job, tmp_path / "a"), *words, "--json").json
    assert abs(summary["laplace"]["worst"][0]["z"]) < 6
    other = save_job(job.with_parameters({"mass0.e1": 0.3}), tmp_path / "b")
    assert "mass0.e1 was" in cli("calibrate", other, *words, status=2).stderr
    assert "--lens-light" in cli("calibrate", other, *words, "--lens-light", status=2).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--mocks 2 --chains 3", "only 2 mocks"),
        ("--galaxy absent.fits", "no such file"),
        ("--r-pix 5000", "memory"),
    ],
)
def test_bad_flags_are_refused_before_any_work(cli, tmp_path, flags, message):
    assert message in cli("calibrate", "--out", tmp_path / "c", *flags.split(), status=2).stderr
    assert not (tmp_path / "c").exists()
