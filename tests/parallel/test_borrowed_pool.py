"""`sample_posterior` on a user's own pool."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import schwimmbad

import slit_hpc
from slit_hpc.errors import SlitError
from slit_hpc.parallel.borrowed import borrow
from tests.run_helpers import assert_same_chain, save_tiny_job, steps_in

UNDER_MPI = """
import sys, schwimmbad, slit_hpc
pool = schwimmbad.MPIPool()  # it closes itself at exit, and a second close would crash MPICH
job = slit_hpc.load_job(sys.argv[1])
slit_hpc.sample_posterior(job, sys.argv[2], r_pix=2, steps=10, pool=pool)
assert pool.map(abs, [-1]) == [1]
"""


@pytest.fixture(scope="module")
def job_path(tmp_path_factory):
    path = save_tiny_job(tmp_path_factory.mktemp("pools"), faulty=True)
    slit_hpc.sample_posterior(slit_hpc.load_job(path), path.parent, r_pix=2, steps=10)
    return path


class Weighing:
    """A bare `map`, which pickles what it is given."""

    def __init__(self):
        self.sizes = []

    def map(self, function, tasks):
        self.sizes.append(len(pickle.dumps((function, tasks))))
        return map(function, tasks)


@pytest.mark.parametrize(
    "make", [schwimmbad.SerialPool, lambda: schwimmbad.MultiPool(2), lambda: ThreadPoolExecutor(3)]
)
def test_the_chain_is_the_same_and_resumes(make, job_path, tmp_path):
    with make() as pool:
        for steps in (4, 10):
            slit_hpc.sample_posterior(
                slit_hpc.load_job(job_path), tmp_path, r_pix=2, steps=steps, pool=pool
            )
    assert_same_chain(tmp_path / "rpix2.h5", job_path.parent / "rpix2.h5")


def test_the_data_travel_once(job_path, tmp_path):
    pool = Weighing()
    slit_hpc.sample_posterior(slit_hpc.load_job(job_path), tmp_path, r_pix=2, steps=10, pool=pool)
    assert len(pool.sizes) > 10 and sum(size > 5000 for size in pool.sizes) == 1


def under_mpi(job_path, out, ranks=3, **env):
    words = ["mpiexec", "-n", str(ranks), sys.executable, "-c", UNDER_MPI, job_path, out]
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 300}
    return subprocess.run(words, env={**os.environ, **env}, **options)


@pytest.mark.slow
def test_schwimmbads_mpi_pool_gives_the_same_chain(job_path, tmp_path):
    done = under_mpi(job_path, tmp_path)
    assert done.returncode == 0, done.stderr
    assert_same_chain(tmp_path / "rpix2.h5", job_path.parent / "rpix2.h5")


@pytest.mark.slow
def test_a_workers_error_reaches_the_caller(job_path, tmp_path):
    done = under_mpi(job_path, tmp_path, ranks=2, FAULT_RANK="1")
    assert done.returncode == 1
    assert "mass0.theta_E = " in done.stderr and "the profile broke" in done.stderr
    assert steps_in(tmp_path / "rpix2.h5") >= 0


def test_bad_pools_are_refused(job_path, tmp_path):
    job = slit_hpc.load_job(job_path)
    with pytest.raises(slit_hpc.InputError, match="pool is 4; allowed: an object with map"):
        slit_hpc.sample_posterior(job, tmp_path, pool=4)
    with pytest.raises(slit_hpc.InputError, match="choose one of the two"):
        slit_hpc.sample_posterior(job, tmp_path, pool=Weighing(), processes=2)
    forgetful = Weighing()
    forgetful.map = lambda function, tasks: []
    with borrow(forgetful) as pool, pytest.raises(SlitError, match="0 results for 2 tasks"):
        pool.map(pool.install(float), [1, 2])
