"""The batch scripts, under a real one-node SLURM cluster."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest

from tests.run_helpers import assert_same_chain, save_tiny_job, started, steps_in, wait_until
from tests.survey_helpers import results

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


@pytest.fixture
def open_mpi():
    """The variables with which mpi4py loads it, in place of the environment's own MPICH."""
    if not shutil.which("mpiexec.openmpi") or not any(
        Path("/usr/lib").glob("*/pmix2/lib/libpmix.so")
    ):
        pytest.skip("needs Debian's openmpi-bin and libpmix-dev")
    root = dict.fromkeys(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1")
    return {"MPI4PY_LIBMPI": "libmpi.so.40", "OMPI_MCA_btl": "self,vader", **root}


@pytest.fixture(params=["pmi2", "pmix"])
def library(request):
    return request.getfixturevalue("open_mpi") if request.param == "pmix" else {}, request.param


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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_survey_that_is_stopped_requeues_itself_and_finishes(slurm, tmp_path, cli):
    cli("simulate", "--out", tmp_path, "--theta-e", 0.9, "--pixels", 40, "--snr", 100)
    rows = "name,image,psf,noise_map", "a,image.fits,psf.fits,noise.fits", "b,gone.fits"
    (tmp_path / "my lenses.csv").write_text("\n".join(rows))
    words = SCRIPTS / "survey.sbatch", tmp_path / "my lenses.csv", tmp_path / "out", "--quick"
    job = slurm("sbatch", "--parsable", "--ntasks=2", f"--output={tmp_path}/log", *words).stdout
    wait_until((tmp_path / "out/lenses/a/result.json").exists, pause=0.1)
    slurm("scancel", "--batch", "--signal=USR1", job.strip())
    finish_queue(slurm)
    assert (tmp_path / "log").read_text().count("requeueing") == 1
    a, b = results(tmp_path / "out").values()
    assert float(a["mass0.theta_E"]) == pytest.approx(0.9, abs=0.03) and b["grade"] == "C"


@pytest.mark.slow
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


@pytest.mark.slow
def test_ranks_follow_the_options_and_a_job_that_inherits_nothing_runs(slurm, tmp_path):
    job, out = save_tiny_job(tmp_path), tmp_path / "run"
    job.write_text(job.read_text().replace("r_pix = [2, 3]", "r_pix = [2]"))
    scripts = shutil.copytree(SCRIPTS, tmp_path / "slurm")
    text = (scripts / "sample.sbatch").read_text()
    line = f"unset SLIT_HPC_PYTHON; PATH={Path(sys.executable).parent}:$PATH\n# Site set-up"
    (scripts / "sample.sbatch").write_text(text.replace("# Site set-up", line))
    options = ("--nodes=1", "--ntasks-per-node=3", "--", "--steps", 2)
    slurm(scripts / "submit.sh", job, out, *options, SBATCH_EXPORT="NONE")
    finish_queue(slurm)
    assert "3 rank(s)" in next(out.glob("logs/sample-*")).read_text()
    assert (out / "posterior.h5").exists()


@pytest.mark.parametrize("trouble", ["filtered", "timed out"])
@pytest.mark.slow
def test_a_stopped_job_requeues_whatever_squeue_says(slurm, tmp_path, trouble):
    (tmp_path / "python").write_text('#!/bin/sh\n[ "$SLURM_RESTART_COUNT" ] || exit 75\n')
    (tmp_path / "squeue").write_text("#!/bin/sh\necho Socket timed out >&2; exit 1\n")
    (tmp_path / "sleep").write_text("#!/bin/sh\n")
    for path in tmp_path.iterdir():
        path.chmod(0o755)
    env = {"SLIT_HPC_PYTHON": str(tmp_path / "python"), "SQUEUE_PARTITION": "other"}
    if trouble == "timed out":
        env["PATH"] = f"{tmp_path}:{os.environ['PATH']}"
    words = "sbatch", f"--output={tmp_path}/log", SCRIPTS / "sample.sbatch", "job", "run"
    slurm("env", *(f"{k}={v}" for k, v in env.items()), *words)
    finish_queue(slurm)
    assert (tmp_path / "log").read_text().count("requeueing") == 1


def test_a_signal_to_the_task_with_the_arrays_number_stops_no_other(slurm, tmp_path):
    rank = """#!/bin/bash
    trap 'touch signalled$SLURM_ARRAY_TASK_ID; exit' USR1
    touch started$SLURM_ARRAY_TASK_ID
    [ $SLURM_JOB_ID != $SLURM_ARRAY_JOB_ID ] || echo $SLURM_ARRAY_TASK_ID >namesake
    until [ -e release ]; do sleep 0.1; done
    """
    (tmp_path / "python").write_text(rank)
    (tmp_path / "python").chmod(0o755)
    words = "--parsable", "--array=0-2", f"--chdir={tmp_path}", SCRIPTS / "sample.sbatch", "a", "b"
    env = {"SLIT_HPC_PYTHON": str(tmp_path / "python"), "SLIT_HPC_MPI": "none"}
    array = slurm("sbatch", *words, **env).stdout.strip()
    wait_until(lambda: len(list(tmp_path.glob("started*"))) == 3, pause=0.2)
    slurm("scancel", "--batch", "--signal=USR1", f"{array}_2")
    wait_until((tmp_path / "signalled2").exists, pause=0.2)
    time.sleep(1)  # in which a signal to the other tasks would arrive
    (tmp_path / "release").touch()
    finish_queue(slurm)
    assert (tmp_path / "namesake").read_text() == "2\n"
    assert [path.name for path in tmp_path.glob("signalled*")] == ["signalled2"]


def test_local_processes_run_in_a_terminal_of_two_tasks(slurm, tmp_path, library):
    env, plug_in = library
    typed = shlex.join(map(str, [*DRIVER, "map", "--processes", 3, "--json"]))
    shell = f'[ "$SLURM_PROCID" != 0 ] || {typed} >{shlex.quote(str(tmp_path))}/log 2>&1; true'
    srun = ["srun", "-n2", f"--mpi={plug_in}", "--pty", "bash", "-c", shell]
    slurm(sys.executable, "-c", f"import pty; pty.spawn({srun!r})", **env)
    assert (tmp_path / "log").read_text().endswith('"size": 3}\n')


@pytest.mark.slow
def test_the_script_picks_the_plug_in_for_open_mpi(slurm, tmp_path, open_mpi):
    job, out = save_tiny_job(tmp_path), tmp_path / "run"
    words = f"--output={tmp_path}/log", "--ntasks=2", SCRIPTS / "sample.sbatch", job, out
    slurm("sbatch", *words, "--r-pix", 2, "--steps", 2, **open_mpi)
    finish_queue(slurm)
    assert "2 rank(s)" in (tmp_path / "log").read_text() and steps_in(out / "rpix2.h5") == 2


@pytest.mark.slow
def test_a_term_to_open_mpis_mpiexec_saves_the_chain(tmp_path, open_mpi):
    words = save_tiny_job(tmp_path), "--out", tmp_path, "--r-pix", 2, "--steps", 10**6
    launcher = "mpiexec.openmpi", "--oversubscribe", "-n", 2
    with started(*words, "--checkpoint-seconds", 0.5, launcher=launcher, **open_mpi) as process:
        wait_until(lambda: steps_in(tmp_path / "rpix2.h5") > 0)
        process.terminate()
        assert process.wait(60) in (1, 75)
    assert steps_in(tmp_path / "rpix2.h5") > 0
