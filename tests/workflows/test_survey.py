"""Surveys on real processes and ranks, with real faults and kills."""

import json
import os
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from slit_hpc import load_job
from slit_hpc.io.chain_store.chain_file import read_chain
from slit_hpc.results.derived import einstein_mass
from tests.conftest import ROOT
from tests.run_helpers import assert_same_chain, steps_in, wait_until
from tests.survey_helpers import DRIVER, catalogue, results

GOOD = {"a": 3, "b": 4, "c": 5}


@contextmanager
def launched(*words, launcher=(), **env):
    argv = [str(word) for word in (*launcher, *DRIVER, *words)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(argv, cwd=ROOT, env=os.environ | env, text=True, **pipes) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                process.kill()


def survey(*words, **options):
    """Its log."""
    with launched(*words, **options) as process:
        log = process.communicate(timeout=600)[1]
    assert process.returncode == 0 and "Traceback" not in log, log
    return log


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    survey(path := catalogue(folder, GOOD), "--out", folder / "out")
    return path, folder / "out"


@pytest.mark.slow
def test_a_row_is_what_sample_and_combine_give(whole, tmp_path, cli):
    lens, row = whole[1] / "lenses/b", results(whole[1])["b"]
    cli("sample", lens / "job.toml", "--out", tmp_path)
    assert_same_chain(lens / "rpix2.h5", tmp_path / "rpix2.h5")
    single = cli("combine", tmp_path, "--json").json
    assert (row["grade"], row["reason"]) == (single["grade"], " ".join(single["warnings"]))
    for name, found in single["parameters"].items():
        assert (float(row[name]), float(row[f"{name}_sd"])) == (found["mean"], found["sd"])
    mass = einstein_mass(float(row["mass0.theta_E"]), (0.3, 1.5))
    assert float(row["mass0.einstein_mass"]) == pytest.approx(mass, rel=0.01)
    assert 3 < float(row["source.magnification"]) < 40 and row["method"] == "chain"
    assert "0 of 3 lenses to fit" in survey(whole[0], "--out", whole[1], "--quick")


@pytest.mark.slow
def test_the_chain_of_an_edited_job_is_set_aside(whole, tmp_path):
    out = shutil.copytree(whole[1], tmp_path / "moved")
    job = out / "lenses/a/job.toml"
    job.write_text(job.read_text().replace("walkers = 8", "walkers = 10"))
    assert "1 of 3 lenses to fit" in survey(whole[0], "--out", out)
    assert_same_chain(out / "lenses/a/earlier1/rpix2.h5", whole[1] / "lenses/a/rpix2.h5")
    assert read_chain(out / "lenses/a/rpix2.h5").walkers == 10


@pytest.mark.slow
def test_new_redshifts_give_a_new_mass_from_the_same_chain(whole, tmp_path):
    home = shutil.copytree(whole[0].parent, tmp_path / "moved")
    (home / "more.csv").write_text("name,image,z_lens,z_source\na,0.txt,0.6,2.5\n")
    survey(home / "more.csv", "--out", home / "out")
    before, after = results(whole[1]), results(home / "out")
    assert_same_chain(home / "out/lenses/a/rpix2.h5", whole[1] / "lenses/a/rpix2.h5")
    mass = einstein_mass(float(before["a"]["mass0.theta_E"]), (0.6, 2.5))
    assert float(after["a"]["mass0.einstein_mass"]) == pytest.approx(mass, rel=0.01)
    assert after["b"] == before["b"] and not list(home.glob("out/lenses/a/earlier*/*.h5"))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.slow
def test_a_killed_survey_goes_on_with_other_ranks(whole, tmp_path, number):
    with launched(whole[0], "--out", tmp_path, "--processes", 2) as process:
        wait_until(lambda: any(steps_in(path) > 0 for path in tmp_path.glob("lenses/*/rpix2.h5")))
        process.send_signal(number)
        process.communicate(timeout=60)
    assert process.returncode == (75 if number == signal.SIGTERM else -9)
    rows = results(tmp_path).values()  # the other process gets a few seconds to finish its lens
    unfinished = [row["reason"] for row in rows if row["method"] != "chain"]
    assert set(unfinished) == {"Not fitted yet."}
    survey(whole[0], "--out", tmp_path, launcher=("mpiexec", "-n", 3))
    assert results(tmp_path) == results(whole[1]) and not list(tmp_path.glob("lenses/*/earlier*"))


@pytest.mark.slow
def test_the_tasks_of_an_array_fit_each_lens_once(whole, tmp_path):
    words = whole[0], "--out", tmp_path
    with launched(*words, SLURM_ARRAY_TASK_ID="7") as other:
        log = survey(*words, SLURM_ARRAY_TASK_ID="3") + other.communicate(timeout=600)[1]
    assert log.count(": grade ") == 3 and results(tmp_path) == results(whole[1])


@pytest.mark.slow
def test_every_failure_becomes_a_row(tmp_path):
    reasons = {
        "": "no such file",
        "refuse": "this is no lens",
        "raise": "KeyError: 'a fault'",
        "crash": "signal 11",
        "greedy": "memory limit of 900 MB",
    }
    path = catalogue(tmp_path, {word or "missing": word for word in reasons} | {"good": 3})
    words = path, "--out", tmp_path / "out", "--quick", "--max-memory", 900
    survey(*words)
    *failed, good = results(tmp_path / "out").values()
    assert good["method"] == "laplace" and float(good["mass0.theta_E"]) == pytest.approx(0.9, 0.01)
    for row, reason in zip(failed, reasons.values(), strict=True):
        assert row["grade"] == "C" and reason in row["reason"] and not row["mass0.theta_E"]
    assert "1 of 6 lenses to fit" in survey(*words)  # the crash, which may have been the node's


@pytest.mark.slow
def test_progress_is_shown_while_the_master_is_busy(tmp_path):
    path = catalogue(tmp_path, {"a": "refuse", "slow": "hang", "b": "refuse"})
    with launched(path, "--out", tmp_path / "out", "--processes", 2, "--max-minutes", 1) as process:
        lines = [process.stderr.readline() for _ in range(3)]
        slow = json.loads((tmp_path / "out/lenses/slow/result.json").read_text())
    assert lines[2].startswith("2/3") and slow["outcome"] is None


@pytest.mark.slow
def test_a_lens_past_its_time_is_tried_again_only_with_more(tmp_path):
    words = catalogue(tmp_path, {"slow": "hang"}), "--out", tmp_path / "out", "--max-minutes"
    for minutes, count in (0.01, 1), (0.01, 0), (0.02, 1):
        assert f"{count} of 1 lenses to fit" in survey(*words, minutes)
        assert f"limit of {minutes} minutes" in results(tmp_path / "out")["slow"]["reason"]


@pytest.mark.slow
def test_only_new_changed_and_edited_lenses_are_fitted_again(tmp_path, cli):
    words = catalogue(tmp_path, GOOD), "--out", tmp_path / "out", "--quick"
    survey(*words)
    before, lenses = results(tmp_path / "out"), tmp_path / "out/lenses"
    single = cli("optimize", lenses / "a/job.toml", "--json").json["parameters"]["mass0.e1"]
    assert [float(before["a"][f"mass0.e1{end}"]) for end in ("", "_sd")] == [*single.values()]
    catalogue(tmp_path, GOOD | {"b": 2, "d": 3})  # which also renews the date of a's file
    job = (lenses / "c/job.toml").read_text()
    (lenses / "c/job.toml").write_text(job.replace("lens = 0.3", "lens = 0.6"))
    assert "3 of 4 lenses to fit" in survey(*words)
    after = results(tmp_path / "out")
    assert after["a"] == before["a"] and after["d"]["mass0.e1"] == after["a"]["mass0.e1"]
    assert float(after["b"]["mass0.e1_sd"]) < float(before["b"]["mass0.e1_sd"])
    assert float(after["c"]["mass0.einstein_mass"]) > 2 * float(before["c"]["mass0.einstein_mass"])
    assert sorted(path.parent.name for path in lenses.glob("*/earlier1")) == ["b", "c"]
    assert [path.parts[-3] for path in lenses.glob("*/earlier1/job.toml")] == ["b"]


@pytest.mark.slow
def test_raw_bands_give_the_job_of_init_and_a_place_on_the_sky(tmp_path, cli, command):
    from astropy.io import fits

    for name in "gr":
        cli("simulate", "--out", tmp_path / name, "--theta-e", 0.9, "--pixels", 44, "--snr", 100)
        with fits.open(tmp_path / name / "image.fits", "update") as file:
            sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150, "CRVAL2": 60}
            sky |= {"CD1_1": -0.08 / 3600, "CD2_2": 0.08 / 3600, "CUNIT1": "deg", "CUNIT2": "deg"}
            file[0].header.update(sky)
            model = fits.getdata(tmp_path / name / "truth.fits", "MODEL")
            noise = fits.getdata(tmp_path / name / "noise.fits")
            file[0].data[:] = np.random.default_rng(ord(name)).normal(model, noise)
    files = [[f"{name}/{part}.fits" for part in ("image", "psf", "noise")] for name in "gr"]
    rows = [",".join(["x", name, *own]) for name, own in zip("gr", files, strict=True)]
    (tmp_path / "c.csv").write_text("\n".join(["name,band,image,psf,noise_map", *rows]))
    command("survey", tmp_path / "c.csv", "--out", tmp_path / "out", "--quick", "--no-multipoles")
    bands = ("--band", "g", *files[0], "--band", "r", *files[1])
    command("init", *bands, "--no-multipoles", cwd=tmp_path)
    lens, row = tmp_path / "out/lenses/x", results(tmp_path / "out")["x"]
    ours, single = load_job(lens / "job.toml"), load_job(tmp_path / "job.toml")
    assert ours.free() == single.free() and "data1.offset_x" in row and not ours.multipoles
    east, north = (float(row["ra"]) - 150) * 1800, (float(row["dec"]) - 60) * 3600
    assert (east, north) == pytest.approx([float(row[f"mass0.center_{c}"]) for c in "xy"], abs=1e-3)
    assert len(list(lens.iterdir())) == 5
    assert json.loads((lens / "result.json").read_text())["format_version"] == 2
