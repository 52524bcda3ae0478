"""What checkpoints cost as a chain grows:  python benchmarks/checkpoints.py FOLDER

FOLDER is on the disk to be measured. The demo lens is sampled for one step, and its chain is
then padded with random rows.
"""

import argparse
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from slit_hpc.api.sampling import sample_chains
from slit_hpc.io.chain_store.checkpoints import Checkpoints
from slit_hpc.io.lock import WriterLock
from slit_hpc.simulation.demo import demo_job


def padded(chain, steps):
    samples = np.random.default_rng(0).random((steps, *chain.samples.shape[1:]))
    rows = {"samples": samples, "log_prob": samples[..., 0].copy(), "move": np.zeros(steps, "u1")}
    return replace(chain, trace=replace(chain.trace, **rows))


def measure(chain):
    """The median of five checkpoints' wall and CPU seconds, and the interval that they earn."""
    costs = []
    with WriterLock(chain.path) as lock, closing(Checkpoints(lock)) as checkpoints:
        for _ in range(5):
            wall, cpu = time.monotonic(), time.process_time()
            checkpoints.save(chain)
            costs.append((time.monotonic() - wall, time.process_time() - cpu, checkpoints.interval))
    return np.median(costs, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    with tempfile.TemporaryDirectory(dir=parser.parse_args().folder) as folder:
        (chain,) = sample_chains(demo_job(), folder, r_pix=2, steps=1).chains
        print("  steps     MB  write s  CPU s  every s  CPU share  share if sampling waited")
        for steps in (100, 10_000, 100_000):
            wall, cpu, interval = measure(padded(chain, steps))
            size = chain.path.stat().st_size / 1e6
            print(
                f"{steps:7d} {size:6.1f} {wall:8.3f} {cpu:6.3f} {interval:8.0f} "
                f"{cpu / interval:10.2%} {wall / interval:10.2%}"
            )


if __name__ == "__main__":
    main()
