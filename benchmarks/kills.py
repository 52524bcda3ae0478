"""Kill a run at random times, and compare it with an uninterrupted one.

python benchmarks/kills.py [JOB] [--kills 100]

Runs take turns on one process and on two MPI ranks, and write a checkpoint after every step.
Every third kill is aimed at a checkpoint that is being written.
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from slit_hpc.io.chain_store.chain_file import read_chain
from slit_hpc.io.lock import active_writer

MPIEXEC = [str(Path(sys.executable).with_name("mpiexec")), "-n", "2"]


def start(job, out, steps, launcher=()):
    options = ["--r-pix=2", "--walkers=16", "--checkpoint-seconds=0", f"--steps={steps}"]
    argv = [
        *launcher,
        sys.executable,
        "-m",
        "slit_hpc.sample",
        *job,
        f"--out={out}",
        *options,
    ]
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    return subprocess.Popen(argv, **quiet)


def wait_for(condition, process, pause):
    while not condition():
        assert process.poll() is None, f"the run ended by itself, with {process.returncode}"
        time.sleep(pause)


def kill_once(job, path, number, rng):
    """The steps of the last checkpoint seen before the kill, and whether a write was cut."""
    first = read_chain(path).steps
    process = start(job, path.parent, 10**6, MPIEXEC if number % 2 else ())
    wait_for(lambda: active_writer(path), process, 0.01)
    master = int(active_writer(path).pid)
    if number % 10:  # the others die while they resume
        wait_for(lambda: read_chain(path).steps > first, process, 0.02)
    time.sleep(rng.uniform(0, 0.2))
    saved_steps = read_chain(path).steps
    if number % 3 == 0:
        wait_for(lambda: any(path.parent.glob(".partial*")), process, 0.0005)
    with suppress(ProcessLookupError):
        os.kill(master, signal.SIGKILL)
    assert process.wait() != 0
    return saved_steps, any(path.parent.glob(".partial*"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", nargs="*", help="default: the demo lens")
    parser.add_argument("--kills", type=int, default=100)
    args = parser.parse_args()
    rng, lost, inside = random.Random(0), 0, 0
    with tempfile.TemporaryDirectory() as folder:
        killed, whole = (Path(folder, name, "rpix2.h5") for name in ("killed", "whole"))
        assert start(args.job, killed.parent, 1).wait() == 0
        for number in range(args.kills):
            saved_steps, cut = kill_once(args.job, killed, number, rng)
            lost, inside = lost + (read_chain(killed).steps < saved_steps), inside + cut
        steps = read_chain(killed).steps + 3
        for path in (killed, whole):
            assert start(args.job, path.parent, steps).wait() == 0
        a, b = read_chain(killed), read_chain(whole)
    same = np.array_equal(a.samples, b.samples) and np.array_equal(a.log_prob, b.log_prob)
    print(f"{args.kills} kills, {inside} inside a write; checkpoints lost: {lost}")
    print(f"equal to the uninterrupted chain over {steps} steps: {same}")
    sys.exit(0 if same and not lost else 1)


if __name__ == "__main__":
    main()
