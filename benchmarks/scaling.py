"""How sampling scales with ranks:  python benchmarks/scaling.py JOB [--r-pix R]

It times whole runs of `sample` on the real cores, and measures the master's own costs. It then
replays timed proposals through the sampler, for up to 256 ranks. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import islice, product
from pathlib import Path

import numpy as np

import slit_hpc
from slit_hpc.parallel.launch import open_pool
from slit_hpc.parallel.mpi import MpiLinks
from slit_hpc.parallel.pool import Share
from slit_hpc.sampling.moves import INDEPENDENT
from slit_hpc.sampling.proposal import Gaussian
from slit_hpc.sampling.sampler import Target, empty_trace, extend

STEPS, MOVES = 200, "guided"  # which `init` writes
N = 8  # parameters of the toy likelihood
TOY = Gaussian(np.zeros(N), np.eye(N)), np.full(N, -np.inf), np.full(N, np.inf)


def on_messages(pool):
    """The master's CPU seconds for one batch sent and its results received, without waiting."""
    tasks, count = np.ones((8 * pool.size, N)), 300
    links, spent = pool._links, 0.0
    for _ in range(count):
        start = time.process_time()
        for rank in range(1, pool.size):
            links.send(rank, Share(range(rank, rank + 1), len, tasks[:8]))
        spent += time.process_time() - start
        time.sleep(0.02)
        start = time.process_time()
        for _ in range(1, pool.size):
            links.receive()
        spent += time.process_time() - start
    return {"cpu": spent / count / (pool.size - 1)}


def mpiexec(ranks):
    return [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)]


def message_seconds():
    argv = [*mpiexec(17), sys.executable, __file__, "--inner"]
    return json.loads(subprocess.check_output(argv, stdin=subprocess.DEVNULL))["cpu"]


def real_cores(job):
    """By the clock, from the command's start to its end, for every r_pix of the job."""
    cores = len(os.sched_getaffinity(0))
    sample = [sys.executable, "-m", "slit_hpc.sample", job, "--steps", str(STEPS)]
    layouts = {
        "one rank": sample,
        f"mpiexec -n {cores}": [*mpiexec(cores), *sample],
        f"--processes {cores}": [*sample, "--processes", str(cores)],
    }
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    serial = None
    for name, argv in layouts.items():
        with tempfile.TemporaryDirectory() as folder:
            start = time.monotonic()
            subprocess.run([*argv, "--out", folder], check=True, **quiet)
            seconds = time.monotonic() - start
        serial = serial or seconds
        print(f"{name:16}{seconds:6.1f} s, speed-up {serial / seconds:.2f}", flush=True)


def proposal_costs(posterior):
    """The CPU seconds of a real chain's proposals, from the nearest to the farthest."""
    points, costs = [], []

    def timed(batch):
        for theta in batch:
            start = time.process_time()
            yield posterior(theta)
            points.append(theta)
            costs.append(time.process_time() - start)

    target = Target.around(lambda batch: list(timed(batch)), posterior.job, posterior.pilot)
    list(islice(extend(empty_trace(48, len(posterior.names), 0), target, MOVES), 25))
    return np.array(costs)[np.argsort(target.laplace.distance_squared(np.array(points)))]


def batches(share):
    """Each rank's tasks, with the messages that are sent before it can start."""
    first, *others = share.split(MpiLinks.fan_out)
    yield len(others), first.tasks
    for sent, other in enumerate(others, start=1):
        yield from ((sent + more, tasks) for more, tasks in batches(other))


def project(ranks, walkers, bend, costs, per_message):
    """The efficiency of the real sampler and the real division of its tasks, on a made-up clock.

    The likelihood is a Gaussian with that `bend`, and a proposal costs what a real one does that
    lies as far out. The master's own CPU time is measured.
    """
    clock, work, pretending = 0.0, 0.0, 0.0

    def evaluate(x):
        nonlocal clock, work, pretending
        start, places = time.process_time(), np.argsort(np.argsort((x**2).sum(axis=1)))
        seconds = costs[((places + rng.random(len(x))) * len(costs) / len(x)).astype(int)]
        shares = batches(Share(range(ranks), len, seconds))
        clock += max(sent * per_message + tasks.sum() for sent, tasks in shares)
        work, pretending = work + seconds.sum(), pretending + time.process_time() - start
        return -0.5 * ((x[:, 1:] ** 2).sum(axis=1) + (x[:, 0] - bend * x[:, 1] ** 2) ** 2)

    rng, start = np.random.default_rng(0), time.process_time()
    chain = extend(empty_trace(walkers, N, 0), Target(evaluate, *TOY, ranks), MOVES, STEPS.__eq__)
    trace = next(islice(chain, STEPS - 1, None))
    clock += time.process_time() - start - pretending
    return work / ranks / clock, np.mean(trace.move == INDEPENDENT)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job")
    parser.add_argument("--r-pix", type=float, default=3, help="of the projection")
    parser.add_argument("--skip-cores", action="store_true", help="on a busy machine")
    args = parser.parse_args()
    if not args.skip_cores:
        real_cores(args.job)
    per_message = message_seconds()
    with open_pool():
        costs = proposal_costs(slit_hpc.Posterior(slit_hpc.load_job(args.job), args.r_pix))
        print(f"a proposal: {1e3 * costs.mean():.1f} ms, scatter {costs.std() / costs.mean():.0%}")
        print(f"the master: {1e6 * per_message:.0f} us a batch")
        print("projected efficiency, and the share of independence moves")
        for bend, each in product((0, 1), (8, 64)):
            found = {n: project(n, each * n, bend, costs, per_message) for n in (16, 64, 256)}
            cells = (f"{n}: {e:.0%} ({share:.0%})" for n, (e, share) in found.items())
            print(f"  bend {bend}, {each} walkers a rank: ", ",  ".join(cells), flush=True)


def inner():
    with open_pool() as pool:
        if pool.is_master():
            print(json.dumps(on_messages(pool)))


if __name__ == "__main__":
    inner() if sys.argv[1:] == ["--inner"] else main()
