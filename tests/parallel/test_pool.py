"""Pools, driven by real MPI ranks and processes with toy tasks."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from slit_hpc.parallel.pool import Share
from slit_hpc.parallel.slurm import parse_duration

DRIVER = [sys.executable, str(Path(__file__).with_name("pool_driver.py"))]
BOTH = pytest.mark.parametrize("kind", ["mpi", "processes"])


def argv(kind, *words, ranks=3):
    launcher = ["mpiexec", "-n", str(ranks)] if kind == "mpi" else []
    flags = ["--processes", str(ranks)] if kind == "processes" else []
    return [*launcher, *DRIVER, *map(str, words), "--json", *flags]


def drive(kind, *words, ranks=3, **env):
    return subprocess.run(
        argv(kind, *words, ranks=ranks),
        env={**os.environ, **env},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=200,
    )


@pytest.mark.parametrize(("kind", "ranks"), [("serial", 1), ("processes", 3), ("mpi", 20)])
def test_every_rank_computes_and_the_data_travel_once(kind, ranks):
    found = json.loads(drive(kind, "map", ranks=ranks).stdout)
    for results, count in zip(found["results"], (0, 1, 2, 100), strict=True):
        assert [value for value, _ in results] == [3 * i for i in range(count)]
    assert len({pid for _, pid in found["results"][-1]}) == found["size"] == ranks
    assert found["sent"] == min(ranks - 1, 16)


@pytest.mark.parametrize(("ranks", "tasks"), [(1, 5), (3, 2), (17, 100), (300, 1200), (1024, 77)])
def test_the_tree_gives_each_task_to_one_rank_and_evenly(ranks, tasks):
    def leaves(share):
        local, *others = share.split(16)
        return [local, *(leaf for other in others for leaf in leaves(other))]

    found = leaves(Share(range(ranks), abs, range(tasks)))
    assert [leaf.ranks for leaf in found] == [range(r, r + 1) for r in range(ranks)]
    assert [task for leaf in found for task in leaf.tasks] == list(range(tasks))
    assert max(len(leaf.tasks) for leaf in found) == -(-tasks // ranks)


@BOTH
def test_a_long_task_holds_up_no_other(kind, tmp_path):
    results = json.loads(drive(kind, "stream", tmp_path, ranks=2).stdout)["results"]
    assert sorted(index for index, _ in results) == list(range(8))
    assert len({pid for _, pid in results}) == 2


@BOTH
def test_idle_ranks_sleep_and_use_one_thread(kind):
    found = json.loads(drive(kind, "idle", OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2").stdout)
    for (before, _), (after, threads) in zip(found["before"], found["after"], strict=True):
        assert after - before < 0.3  # CPU seconds in one idle second
        assert threads == 1


@BOTH
@pytest.mark.parametrize(
    ("task", "report"),
    [
        ("raise", "rank 2 failed during the task 'raise': ValueError: bad value"),
        ("exit", "rank 2 died during the task 'exit'"),
        ("kill", "rank 2 died during the task 'kill'"),
    ],
)
def test_a_fault_ends_the_job_with_the_rank_and_the_task(kind, task, report):
    done = drive(kind, "fault", task)
    assert done.returncode not in (0, 2, 75)
    assert done.stderr.count(report) == done.stderr.count("during the task") == 1


@pytest.mark.slow
def test_a_fault_does_not_wait_for_a_rank_that_hangs():
    done = drive("mpi", "fault", "deaf", "raise")
    assert done.returncode == 1
    assert done.stderr.count("rank 2 failed") == 1


def test_a_fault_ends_a_stream():
    done = drive("processes", "stream_fault", "fine", "raise", "fine")
    assert done.returncode == 1
    assert "failed during the task 'raise'" in done.stderr


@BOTH
def test_a_signal_to_one_worker_stops_the_run(kind):
    done = drive(kind, "fault", "signal")
    assert done.returncode == 75
    assert done.stderr.count("received USR1") == 1


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("kind", ["serial", "mpi"])
def test_a_signal_interrupts_long_tasks(kind, number):
    tasks = ["sleep"] * (2 if kind == "mpi" else 1)
    words = argv(kind, "fault", *tasks, ranks=2)
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        assert process.stderr.readline() == b"ready\n"
        process.send_signal(number)
        assert process.wait(60) == 75


def test_a_signal_that_fails_to_wake_the_main_thread_is_not_lost():
    done = drive("serial", "fault", "stray")
    assert done.returncode == 75 and "received TERM" in done.stderr


def test_a_killed_job_leaves_no_shared_memory():
    found = json.loads(drive("mpi", "segments", ranks=2).stdout)["segments"]
    assert found and all(line.endswith("(deleted)") for line in found)


def test_a_usage_error_prints_once():
    done = drive("mpi", "map", "--no-such-flag")
    assert done.returncode == 2
    assert done.stderr.count("unrecognized arguments") == 1


def test_a_serial_run_needs_no_mpi_library_and_ignores_the_batch_shells_task_count():
    missing = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
    assert json.loads(drive("serial", "map", SLURM_NTASKS="4", **missing).stdout)["size"] == 1
    done = drive("mpi", "map", **missing)
    assert done.returncode == 2
    assert done.stderr.count("no MPI library loads") == 1


def test_slurm_durations():
    texts = ["0:45", "59:00", "1:02:03", "2-01:00:00", "UNLIMITED", "INVALID"]
    assert [parse_duration(text) for text in texts] == [45, 3540, 3723, 176400, None, None]
