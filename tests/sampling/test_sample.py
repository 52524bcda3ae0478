"""`sample` on a tiny lens, with real ranks, signals and kills."""

import os
import pty
import random
import re
import shutil
import signal
import subprocess
import sys
import time

import emcee
import pytest
from astropy.io import fits

from slit_hpc.io.chain_store.chain_file import read_chain
from tests.run_helpers import assert_same_chain, save_tiny_job, started, steps_in, wait_until

STEPS = 60
MPI = ("mpiexec", "-n", 3)


@pytest.fixture(scope="module")
def original(tmp_path_factory, command):
    """A job, its uninterrupted serial chain in whole/, and the first steps of it in run/."""
    folder = tmp_path_factory.mktemp("original")
    job = save_tiny_job(folder, faulty=True)
    for name, steps in (("whole", STEPS), ("run", 2)):
        command("sample", job, "--out", folder / name, "--r-pix", 2, "--steps", steps, "--seed", 5)
    return folder


class Case:
    def __init__(self, folder):
        self.folder, self.job, self.out = folder, folder / "job.toml", folder / "run"
        self.chain, self.whole = self.out / "rpix2.h5", folder / "whole" / "rpix2.h5"

    def words(self, *extra, steps=STEPS):
        total = ("--steps", steps) if steps else ()
        return self.job, "--out", self.out, "--r-pix", 2, *total, *extra

    def edit(self, old, new):
        text = self.job.read_text()
        assert old in text
        self.job.write_text(text.replace(old, new, 1))


@pytest.fixture
def case(original, tmp_path):
    """A copy, so every test also resumes in a moved folder."""
    return Case(shutil.copytree(original, tmp_path / "moved here"))


@pytest.fixture
def plain(tmp_path):
    """A job without the plugin, for runs inside this process."""
    save_tiny_job(tmp_path)
    return Case(tmp_path)


def test_the_same_seed_gives_the_same_chain_on_three_ranks(case, command):
    shutil.rmtree(case.out)
    done = command("sample", *case.words("--seed", 5, "--json"), launcher=MPI)
    assert done.json["chains"][0]["steps"] == STEPS
    assert done.stderr.count("finding the best fit") == 1
    assert_same_chain(case.chain, case.whole)


@pytest.mark.slow
def test_a_resume_is_exact_on_other_pools_and_after_harmless_edits(case, command):
    command("sample", *case.words(steps=9), launcher=("mpiexec", "-n", 2))
    case.edit("[[mass]]", "# a comment\n[[mass]]")
    fits.setval(case.folder / "image.fits", "OBSERVER", value="none")
    done = command("sample", *case.words("--processes", 3))
    assert "resuming" in done.stderr and "best fit" not in done.stderr
    assert_same_chain(case.chain, case.whole)


@pytest.mark.parametrize("is_edited", [False, True])
@pytest.mark.slow
def test_a_killed_pilot_fit_goes_on_unless_its_job_has_changed(case, command, is_edited):
    shutil.rmtree(case.out)
    job = case.job.read_text()
    case.edit("strength = 0", f"strength = {int(is_edited)}")
    with started(*case.words("--seed", 5), FAULT="slow") as process:
        wait_until((case.out / ".rpix2.h5.pilot").exists)
        process.kill()
    case.job.write_text(job)
    done = command("sample", *case.words("--seed", 5))
    assert ("mode from its checkpoint" in done.stderr) != is_edited
    assert_same_chain(case.chain, case.whole)
    assert os.listdir(case.out) == ["rpix2.h5"]


@pytest.mark.slow
def test_kills_lose_no_checkpoint(case, command):
    rng, saved = random.Random(0), 2
    for kill in range(4):
        with started(*case.words("--checkpoint-seconds", 0), FAULT="slow") as process:
            wait_until(lambda: steps_in(case.chain) > saved)  # noqa: B023
            saved = steps_in(case.chain)
            if kill % 2:
                time.sleep(rng.uniform(0, 0.2))
            else:
                wait_until(lambda: any(case.out.glob(".partial*")), pause=0.0005)
            process.kill()
        assert steps_in(case.chain) >= saved
        saved = steps_in(case.chain)
        assert_same_chain(case.chain, case.whole, saved)
    command("sample", *case.words())
    assert_same_chain(case.chain, case.whole)
    assert os.listdir(case.out) == ["rpix2.h5"]


@pytest.mark.slow
def test_readers_and_a_second_writer_leave_a_run_alone_and_usr1_stops_it(case, command, cli):
    endless = case.words("--checkpoint-seconds", 0, steps=100_000)
    with started(*endless, launcher=("mpiexec", "-n", 2), FAULT="slow") as process:
        wait_until(lambda: steps_in(case.chain) > 2)
        for _ in range(5):
            assert cli("status", case.out, "--json").json["chains"][0]["state"] == "running"
            assert cli("combine", case.out, "--json").json["samples"] > 0
            assert emcee.backends.HDFBackend(case.chain, read_only=True).get_chain().all()
        assert "is being written by" in command("sample", *endless, status=2).stderr
        wait_until(lambda: steps_in(case.chain) >= STEPS)
        process.send_signal(signal.SIGUSR1)
        assert process.wait(60) == 75
        log = process.stderr.read()
    assert f"saved {steps_in(case.chain)} steps" in log and "Traceback" not in log
    assert_same_chain(case.whole, case.chain, STEPS)


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_ctrl_c_saves_every_step(case):
    argv = [sys.executable, "-m", "slit_hpc.sample", *map(str, case.words())]
    screen, terminal = pty.openpty()
    env = {**os.environ, "FAULT": "slow"}
    with subprocess.Popen(argv, stderr=terminal, env=env) as process:
        os.close(terminal)
        shown = b""
        while not re.search(rb"\| *([4-9]|\d\d)/60", shown):
            shown += os.read(screen, 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 75
    os.close(screen)
    assert steps_in(case.chain) >= 4
    assert_same_chain(case.chain, case.whole, steps_in(case.chain))


@pytest.mark.parametrize(("fault", "verb"), [("raise", "failed"), ("die", "died")])
def test_a_workers_fault_names_the_rank_and_theta(case, command, fault, verb):
    env = {"FAULT": fault, "FAULT_RANK": "1"}
    done = command("sample", *case.words(), launcher=("mpiexec", "-n", 2), env=env, status=None)
    assert done.returncode not in (0, 2, 75)
    assert re.search(
        rf"rank 1 {verb} during the proposal θ = \(mass0.theta_E = 0\.\d+,", done.stderr
    )
    assert steps_in(case.chain) >= (3 if fault == "raise" else 2)
    assert_same_chain(case.chain, case.whole, steps_in(case.chain))


def test_a_changed_likelihood_is_refused(case, command):
    before = case.chain.read_bytes()
    done = command("sample", *case.words(), env={"FAULT": "shift"}, status=2)
    assert "log-posterior" in done.stderr and "fault.py" in done.stderr
    assert case.chain.read_bytes() == before


def test_an_input_error_prints_once_and_writes_nothing(tmp_path, command):
    done = command("sample", "none.toml", "--out", "run", launcher=MPI, cwd=tmp_path, status=2)
    assert done.stderr.count("none.toml") == 1
    assert not list(tmp_path.iterdir())


def test_changes_are_refused_by_name_and_fewer_steps_remove_nothing(plain, cli):
    cli("sample", *plain.words(steps=3))
    before = plain.chain.read_bytes()
    cli("sample", *plain.words(steps=2))
    assert "seed was 0 and is 1" in cli("sample", *plain.words("--seed", 1), status=2).stderr
    assert "walkers was 8" in cli("sample", *plain.words("--walkers", 10), status=2).stderr
    with fits.open(plain.folder / "image.fits", mode="update") as file:
        file[0].data[16, 16] += 1
    plain.edit("[sampler]", '[sampler]\nmoves = "stretch"')
    message = cli("sample", *plain.words(), status=2).stderr
    assert "image differs in 1 of" in message and "moves was guided and is stretch" in message
    assert plain.chain.read_bytes() == before
    assert "will not combine" in cli("sample", *plain.words("--r-pix", 3, "--dry-run")).stderr


def test_a_file_that_is_no_chain_is_never_overwritten(plain, cli):
    plain.out.mkdir()
    plain.chain.write_text("notes")
    assert "not a chain file" in cli("sample", *plain.words(), status=2).stderr
    assert plain.chain.read_text() == "notes"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--walkers", 5), "at least 6"),
        (("--walkers", 10**8), "GB of memory"),
        (("--r-pix", 10**5), "GB of memory"),
        (("--processes", 10**6), "allowed: 1 to"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(plain, cli, flags, words):
    assert words in cli("sample", *plain.words(*flags), status=2).stderr
    assert not plain.out.exists()


def test_the_array_task_picks_its_entry_and_otherwise_all_run(plain, cli, monkeypatch):
    words = ("sample", plain.job, "--out", plain.out, "--dry-run", "--json")
    assert cli(*words).json["r_pix"] == [2, 3]
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "1")
    assert cli(*words).json["r_pix"] == [3]
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "2")
    assert "--array=0-1" in cli(*words, status=2).stderr


def test_a_run_ends_at_its_cap_or_by_itself_once_converged(plain, cli):
    plain.edit("[sampler]", "[sampler]\nmax_steps = 12")
    capped = cli("sample", *plain.words("--json", steps=None))
    assert (capped.json["converged"], steps_in(plain.chain)) == (False, 12)
    assert "max_steps" in capped.stderr
    plain.edit("max_steps = 12", "max_steps = 5000")
    (found,) = cli("sample", *plain.words("--json", steps=None)).json["chains"]
    assert found["converged"] and 400 <= found["ess"] < 1200
    assert "needs no more" in cli("sample", *plain.words(steps=None)).stderr
    chain = read_chain(plain.chain)
    assert chain.steps == found["steps"]
    spread = chain.samples[found["burn_in"] :].std(axis=(0, 1))
    assert spread == pytest.approx(chain.covariance.diagonal() ** 0.5, rel=0.35)


def test_an_array_task_says_which_r_pix_it_takes_and_can_take_all(plain, cli, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "1")
    words = "sample", plain.job, "--out", plain.out, "--dry-run", "--json"
    done = cli(*words)
    assert done.json["r_pix"] == [3] and "only r_pix 3 of [2, 3], as this is task 1" in done.stderr
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "17")
    assert "--r-pix all" in cli(*words, status=2).stderr
    assert cli(*words, "--r-pix", "ALL").json["r_pix"] == [2, 3]
