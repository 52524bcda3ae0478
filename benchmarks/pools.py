"""Our pools beside schwimmbad's, on two cores: `python -m benchmarks.pools`.

Each resumes the same chain of the demo lens, so the pilot fit is left out.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import Table

_FIRST, _STEPS, _ROUNDS = 2, 60, 2
_SET_UPS = {
    "One process": (1, "own"),
    "`processes=2`": (1, "processes"),
    "`MultiPool(2)`": (1, "multi"),
    "Our MPI pool, 2 ranks": (2, "own"),
    "`MPIPool`, 2 ranks": (2, "mpi"),
    "`MPIPool`, 3 ranks": (3, "mpi"),
}


def sample(kind, folder, steps):
    import schwimmbad

    import slit_hpc

    makers = {"mpi": schwimmbad.MPIPool, "multi": lambda: schwimmbad.MultiPool(2)}
    options = {"pool": makers[kind]()} if kind in makers else {"processes": 1 + (kind != "own")}
    slit_hpc.sample_posterior(slit_hpc.demo_job(), folder, r_pix=3, steps=int(steps), **options)


def launch(ranks, kind, folder, steps):
    """Seconds by the clock, and of CPU over all processes."""
    mpiexec = [Path(sys.executable).with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    words = [*mpiexec, sys.executable, "-m", "benchmarks.pools", kind, folder, steps]
    used, began = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    subprocess.run(list(map(str, words)), check=True, stdin=subprocess.DEVNULL)
    return time.perf_counter() - began, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def main():
    times = {name: [] for name in _SET_UPS}
    with tempfile.TemporaryDirectory() as scratch:
        launch(1, "own", f"{scratch}/start", _FIRST)
        for turn, (name, set_up) in enumerate(list(_SET_UPS.items()) * _ROUNDS):
            folder = shutil.copytree(f"{scratch}/start", f"{scratch}/{turn}")
            times[name].append(launch(*set_up, folder, _FIRST + _STEPS))
    best = {name: min(found) for name, found in times.items()}
    print(
        Table([{"Pool": k, "Clock (s)": a, "CPU (s)": b} for k, (a, b) in best.items()]).markdown()
    )


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sample(*sys.argv[1:]) if sys.argv[1:] else main()
