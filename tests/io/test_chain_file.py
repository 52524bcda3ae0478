"""Chain files: their content, failures while writing, and the writer's lock."""

import errno
import fcntl
import os
import re
import resource
import socket
import subprocess
import sys
import threading
from contextlib import closing
from dataclasses import replace

import emcee
import h5py
import numpy as np
import pytest

from slit_hpc.errors import InputError, SlitError
from slit_hpc.io import lock
from slit_hpc.io.chain_store.chain_file import read_chain, write_chain
from slit_hpc.io.chain_store.checkpoints import Checkpoints
from slit_hpc.io.chain_store.job_changes import differences
from slit_hpc.io.lock import WriterLock, active_writer
from slit_hpc.model.components import Free, Tied
from slit_hpc.version import LIKELIHOOD
from tests.run_helpers import tiny_job, toy_chain, wait_until


def test_emcee_reads_the_file_and_everything_comes_back(tmp_path):
    changes = {
        "mass1.gamma1": Tied("mass0.e1"),
        "mass0.e2": Free(0, prior="gaussian", mean=0, sd=1),
    }
    job = replace(tiny_job().with_parameters(changes), redshifts=(0.3, 1.5), truth={"a": 1.0})
    chain = toy_chain(tmp_path, 2.5, job=job, seed=2**70)
    backend = emcee.backends.HDFBackend(tmp_path / "rpix2.5.h5", read_only=True)
    assert np.array_equal(backend.get_chain(), chain.samples)
    assert np.array_equal(backend.get_last_sample().log_prob, chain.log_prob[-1])
    with h5py.File(chain.path) as file:
        assert list(file.attrs["parameter_names"]) == list(job.free())
        assert file.attrs["format_version"] == 3 and file.attrs["likelihood"] == LIKELIHOOD
    back = read_chain(chain.path)
    assert (back.r_pix, back.seed, back.pilot["kind"]) == (2.5, 2**70, "toy")
    assert back.pilot["solver.weights"].dtype == np.float32
    for field in ("mass", "source", "sampler", "redshifts", "truth"):
        assert getattr(back.job, field) == getattr(job, field)
    assert back.job.observation.mask.dtype == bool
    assert differences(job, back.job) == []


def test_a_reader_with_hdf5s_lock_disturbs_nothing(tmp_path):
    first = toy_chain(tmp_path, steps=10)
    with h5py.File(first.path, "r") as reader:
        toy_chain(tmp_path, steps=20)
        assert np.array_equal(reader["mcmc/chain"], first.samples)
    with open(first.path) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert read_chain(first.path).steps == 20


@pytest.mark.parametrize("room", [0, 3000, 40_000, 300_000])
def test_running_out_of_room_leaves_the_chain_as_it_was(tmp_path, room):
    path = toy_chain(tmp_path, steps=10).path
    before, longer = path.read_bytes(), toy_chain(tmp_path, steps=2000, write=False)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(SlitError, match="cannot write .*rpix2.h5: File too large.*intact"):
            write_chain(longer)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_background_checkpoint_is_reported(tmp_path):
    chain = toy_chain(tmp_path / "gone", write=False)
    with (
        WriterLock(tmp_path / "any") as held,
        closing(Checkpoints(held, interval=0)) as checkpoints,
        pytest.raises(SlitError, match="cannot write"),
    ):
        wait_until(lambda: checkpoints.offer(chain))


def test_damaged_and_newer_files_are_named(tmp_path):
    path = toy_chain(tmp_path).path
    whole = path.read_bytes()
    for content in (b"", b"text", whole[:2000], whole[:-100]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="rpix2.h5 is not a chain file, or is damaged"):
            read_chain(path)
    path.write_bytes(whole)
    with h5py.File(path, "a") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(InputError, match="has format 4.*Upgrade"):
        read_chain(path)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("tolerance", '"x"', r"got `str` - at `\$.source.tolerance`"),
        ("shape", "[32]", "length 2"),
        ("image", "null", "ndarray`, got"),
        ("min", "null", "mass0.theta_E is not as it was written"),
        ("e2", '"x"', "mass0.e2 is not as it was written"),
    ],
)
def test_a_stored_value_of_the_wrong_type_is_named(tmp_path, key, value, words):
    path = toy_chain(tmp_path).path
    with h5py.File(path, "a") as file:
        text = file.pop("job/description")[()].decode()
        entry = rf'"{key}": (\[.*?\]|{{.*?}}|[^,}}]+)'
        file["job/description"] = re.sub(entry, f'"{key}": {value}', text, count=1)
    with pytest.raises(InputError, match=f"is damaged .*{words}"):
        read_chain(path)


def test_changes_to_a_job_are_named():
    job = tiny_job()
    data = job.observation
    image = data.image.copy()
    image[3, 4] += 1e-6
    moved = job.with_values({"mass0.e1": 0.01})
    cases = {
        "image differs in 1 of 1024": job.with_observation(replace(data, image=image)),
        "noise": job.with_observation(replace(data, noise=2 * data.noise)),
        "PSF": job.with_observation(replace(data, psf=data.psf[1:-1, 1:-1])),
        "source.solver was reweighted": replace(
            job, source=replace(job.source, solver="threshold")
        ),
        "mass0.e2 was": job.with_parameters({"mass0.e2": 0.2}),
        "value = 0.01": moved,
    }
    for words, other in cases.items():
        (change,) = differences(job, other)
        assert words in change
    assert differences(job, moved, starts=False) == []
    assert differences(job, replace(job, source=replace(job.source, r_pix=(7,)))) == []


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.3)


def test_a_second_writer_is_refused_until_the_first_is_killed(tmp_path):
    path = tmp_path / "rpix2.h5"
    code = (
        "import sys, pathlib; from slit_hpc.io.lock import WriterLock\n"
        "with WriterLock(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as first:
        first.stdout.readline()
        assert active_writer(path).pid == str(first.pid)
        with pytest.raises(InputError, match=f"written by process {first.pid}"), WriterLock(path):
            pass
        first.kill()
    assert active_writer(path) is None
    with WriterLock(path):
        assert active_writer(path).pid == str(os.getpid())
    assert not list(tmp_path.iterdir())


def test_without_kernel_locks_the_heartbeat_decides(tmp_path, monkeypatch, quick):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    (tmp_path / ".c.lock").write_text(f"{socket.gethostname()} 1 dead 7\n")
    with WriterLock(tmp_path / "c"):
        monkeypatch.setattr(lock, "SILENCE_SECONDS", 60)
        with pytest.raises(InputError, match="is being written"), WriterLock(tmp_path / "c"):
            pass


def test_a_silent_holder_on_another_host_loses_the_lock_and_stops(tmp_path, monkeypatch, quick):
    monkeypatch.setattr(threading.Thread, "run", lambda self: None)  # no heartbeats
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(socket, "gethostname", lambda: "another-node")
        frozen = WriterLock(tmp_path / "c").__enter__()
    with WriterLock(tmp_path / "c") as successor:
        with pytest.raises(SlitError, match="has taken over"):
            frozen.verify()
        frozen.__exit__()
        successor.verify()
        assert active_writer(tmp_path / "c").host == socket.gethostname()
