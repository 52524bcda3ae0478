"""A tiny lens job that can be made to misbehave, and toy chains, for the tests of sampling."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache

import emcee
import h5py
import numpy as np

from slit_hpc.fit.diagnostics import joint_diagnostics
from slit_hpc.io.chain_store.chain_file import chain_path, write_chain
from slit_hpc.io.job_writer import save_job
from slit_hpc.likelihood.pilot_state import VERSION
from slit_hpc.model.chain import Chain
from slit_hpc.model.diagnostics import FitDiagnostics
from slit_hpc.model.job_tables import SearchRecord
from slit_hpc.sampling.sampler import empty_trace
from slit_hpc.simulation.suite import make_mock

FREE = ("mass0.theta_E", "mass0.e1", "mass0.center_x")


def signs_with(**changes):
    """The diagnostics of a fit of one image that has no other fault."""
    sound = FitDiagnostics(0.9, 200.0, 50.0, 1.0, 0.1, 1.0, 800, 3.0, 0.0, 0.1, 0.2)
    return joint_diagnostics([replace(sound, **changes)])


SOUND = signs_with()

# A mass profile with no mass. FAULT is what it does, after a few calls, on the rank FAULT_RANK.
PLUGIN = """
import itertools, os, time
import slit_hpc

calls = itertools.count()

def fault(x, y, strength):
    action = os.environ.get("FAULT", "")
    rank = os.environ.get("PMI_RANK") or os.environ.get("PMIX_RANK", "0")
    if action == "shift":
        return 0 * x + 0.01 * x**2, 0 * y
    if action == "slow":
        time.sleep(0.01)
    if action == "slow at first" and rank == "1" and "SLURM_RESTART_COUNT" not in os.environ:
        time.sleep(0.4)
    if rank == os.environ.get("FAULT_RANK") and next(calls) > 24:
        if action == "die":
            os.kill(os.getpid(), 9)
        raise RuntimeError("the profile broke")
    return 0 * x, 0 * y

slit_hpc.register_mass_profile("FAULT", fault)
"""


@cache
def tiny_job():
    mock = make_mock(0, camera="ir", theta_e=0.9, pixels=32, lens="SIE", configuration="quad")
    truth = mock.truth.parameters
    job = mock.job.with_parameters({k: truth[k] for k in mock.job.free() if k not in FREE})
    job = replace(job, search=SearchRecord(0.875, 1000.0))  # which spares each fit its search
    return replace(
        job, source=replace(job.source, r_pix=(2, 3)), sampler=replace(job.sampler, walkers=8)
    )


def save_tiny_job(folder, faulty=False):
    """For the tests of runs and files, under a noise map that makes its fits three times faster."""
    job, observation = tiny_job(), tiny_job().observation
    path = save_job(job.with_observation(replace(observation, noise=6 * observation.noise)), folder)
    if faulty:
        (folder / "fault.py").write_text(PLUGIN)
        profile = '\n[[mass]]\nprofile = "FAULT"\nstrength = 0\n'
        path.write_text('plugins = ["fault.py"]\n' + path.read_text() + profile)
    return path


def toy_chain(folder, r_pix=2, steps=200, shift=0.0, job=None, write=True, **changes):
    """Independent Gaussian draws with an sd of 0.001, `shift` sd from the job's values."""
    job = job or tiny_job()
    start = np.array([p.value for p in job.free().values()])
    normal = np.random.default_rng(round(r_pix * 10)).normal(size=(steps, 8, len(start)))
    trace = replace(
        empty_trace(8, len(start), 0),
        samples=start + 0.001 * (normal + shift),
        log_prob=-0.5 * (normal**2).sum(axis=2),
        move=np.zeros(steps, np.uint8),
        accepted=np.full(8, float(steps)),
    )
    chain = Chain(
        path=chain_path(folder, r_pix),
        job=job,
        r_pix=r_pix,
        seed=0,
        moves="mixed",
        pilot={
            "version": np.array(VERSION),
            "periods": np.zeros(len(start)),
            "solver.weights": np.ones((2, 3), np.float32),
            "kind": np.array("toy"),
        },
        best_fit=start,
        covariance=1e-6 * np.eye(len(start)),
        versions={},
        trace=trace,
        diagnostics=joint_diagnostics(SOUND.bands * len(job.images)),
    )
    chain = replace(chain, **changes)
    if write:
        write_chain(chain)
    return chain


def assert_same_chain(path, reference, steps=None):
    """Bit for bit, as emcee's own reader sees them."""
    ours, theirs = (emcee.backends.HDFBackend(p, read_only=True) for p in (path, reference))
    assert np.array_equal(ours.get_chain(), theirs.get_chain()[:steps])
    assert np.array_equal(ours.get_log_prob(), theirs.get_log_prob()[:steps])


def steps_in(path):
    if not path.exists():
        return -1
    with open(path, "rb") as file, h5py.File(file) as root:
        return int(root["mcmc"].attrs["iteration"])


def wait_until(condition, seconds=180, pause=0.02):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)


@contextmanager
def started(*words, launcher=(), **env):
    """`sample` in the background."""
    argv = [str(w) for w in (*launcher, sys.executable, "-m", "slit_hpc.sample", *words)]
    process = subprocess.Popen(
        argv,
        env={**os.environ, **env},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        process.wait()
        process.stderr.close()
