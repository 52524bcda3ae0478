"""The batch scripts, under a real one-node SLURM cluster."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest

from tests.run_helpers import assert_same_chain, save_tiny_job, steps_in, wait_until

SCRIPTS = Path(__file__).resolve().parents[2] / "slurm"
DRIVER = (sys.executable, Path(__file__).with_name("pool_driver.py"))


@pytest.fixture(scope="module")
def slurm(shared, tmp_path_factory):
    """Runs a command inside the cluster."""
    if os.geteuid() != 0 or not shutil.which("slurmctld"):
        pytest.skip("a local SLURM cluster needs root and slurmctld")
    tool, folder = ["bash", shared / "local-slurm"], tmp_path_factory.mktemp("slurm")
    if subprocess.run(["unshare", "-n", "-m", "true"]).returncode:
        pytest.skip("a local SLURM cluster needs the right to make namespaces")

    def run(*words, **env):
        argv = [*tool, "run", folder, *map(str, words)]
        options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL}
        return subprocess.run(argv, env={**os.environ, **env}, timeout=200, **options)

    try:
        subprocess.run([*tool, "start", folder], check=True)
        yield run
    finally:
        subprocess.run([*tool, "stop", folder])


def finish_queue(slurm):
    """Wait for all jobs, skipping the two minutes for which SLURM holds a requeued one."""

    def empty():
        jobs = slurm("squeue", "--noheader", "--array", "--format=%i %t %r").stdout.splitlines()
        for job, state in (line.split(maxsplit=1) for line in jobs):
            if state == "PD BeginTime":
                time.sleep(2)  # slurmd refuses a job in the second in which it ended the last run
                slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
        return not jobs

    wait_until(empty, seconds=600, pause=0.5)


def test_an_array_with_too_short_a_time_limit_finishes_through_requeues(slurm, tmp_path, command):
    job, out = save_tiny_job(tmp_path / "my lens", faulty=True), tmp_path / "my run"
    command("sample", job, "--out", tmp_path / "whole", "--steps", 40)
    options = ("--ntasks=2", "--time=1", "--partition", "main", "--", "--steps", 40)
    done = slurm(SCRIPTS / "submit.sh", job, out, *options, FAULT="slow at first")
    assert done.returncode == 0, done.stderr
    finish_queue(slurm)
    logs = [path.read_text() for path in (out / "logs").glob("sample-*")]
    assert len(logs) == 2
    for log in logs:
        assert "time limit is near" in log and "requeueing" in log, log
    for name in ("rpix2.h5", "rpix3.h5"):
        assert_same_chain(out / name, tmp_path / "whole" / name)
    with h5py.File(out / "posterior.h5") as file:
        assert (file["r_pix"][()] == 2).sum() == (file["r_pix"][()] == 3).sum() >= 20 * 8


def test_a_cancelled_job_saves_its_chain_and_stays_cancelled(slurm, tmp_path):
    job = save_tiny_job(tmp_path)
    job.write_text(job.read_text().replace("r_pix = [2, 3]", "r_pix = [2]"))
    out = tmp_path / "run"
    options = ("--ntasks=2", "--", "--steps", 10**6, "--checkpoint-seconds", 1)
    array = slurm(SCRIPTS / "submit.sh", job, out, *options).stdout.split()[3].strip(",")
    wait_until(lambda: steps_in(out / "rpix2.h5") > 0, pause=0.2)
    slurm("scancel", array)
    finish_queue(slurm)
    (log,) = (path.read_text() for path in (out / "logs").iterdir())
    assert f"saved {steps_in(out / 'rpix2.h5')} steps" in log
    assert "requeueing" not in log
    assert not (out / "posterior.h5").exists()


def test_a_bad_job_is_never_submitted(slurm, tmp_path):
    done = slurm(SCRIPTS / "submit.sh", tmp_path / "none.toml", tmp_path / "run")
    assert done.returncode == 2
    assert "none.toml" in done.stderr and "Traceback" not in done.stderr
    assert slurm("squeue", "--noheader").stdout == ""


def test_many_worlds_of_size_1_are_refused_before_anything_is_written(slurm, tmp_path):
    words = (sys.executable, "-m", "slit_hpc.sample", "--out", tmp_path / "run")
    done = slurm("srun", "-n", 3, "--mpi=none", *words)
    assert done.returncode == 2
    assert done.stderr.count("world of size 1") == 1
    assert not (tmp_path / "run").exists()


def test_a_dead_rank_ends_a_plain_srun(slurm):
    done = slurm("srun", "-n", 3, "--mpi=pmi2", *DRIVER, "fault", "exit")
    assert done.returncode not in (0, 75)
    assert "rank 2 died during the task 'exit'" in done.stderr


def test_scripts_delivers_them_and_keeps_an_edited_one(tmp_path, cli):
    for _ in range(2):
        cli("scripts", tmp_path)
    for script in SCRIPTS.iterdir():
        assert (tmp_path / script.name).read_bytes() == script.read_bytes()
        assert os.access(tmp_path / script.name, os.X_OK)
    (tmp_path / "sample.sbatch").write_text("edited")
    assert "sample.sbatch exists" in cli("scripts", tmp_path, status=2).stderr
    assert (tmp_path / "sample.sbatch").read_text() == "edited"
