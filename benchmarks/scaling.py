"""How sampling scales with ranks:  python benchmarks/scaling.py JOB [--r-pix R]

It measures the real cores on the job, the master's own costs, and 64 ranks with a sleeping
likelihood. From those it projects to 1,024 ranks. Run it on an idle machine.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

import slit_hpc
from slit_hpc.inference.sampling.proposal import Gaussian
from slit_hpc.inference.sampling.walkers import default_walkers
from slit_hpc.parallel.launch import open_pool
from slit_hpc.parallel.mpi import MpiLinks
from slit_hpc.parallel.pool import Share

N = 8  # parameters of the toy likelihood
TOY = Gaussian(np.zeros(N), np.eye(N)), np.full(N, -np.inf), np.full(N, np.inf)


class Sleeper:
    """A Gaussian that takes `seconds`, and no core."""

    def __init__(self, seconds):
        self.seconds = seconds

    def __call__(self, theta):
        time.sleep(self.seconds)
        return -0.5 * theta @ theta


def time_steps(evaluate, shape, walkers, steps, warm_up=1):
    """Wall and CPU seconds for a step of the real sampler, on this process."""
    from slit_hpc.inference.sampling.sampler import Target, empty_trace, extend

    chain = extend(empty_trace(walkers, len(shape[1]), 0), Target(evaluate, *shape))
    list(islice(chain, warm_up))
    wall, cpu = time.monotonic(), time.process_time()
    for _ in islice(chain, steps):
        pass
    return {"wall": (time.monotonic() - wall) / steps, "cpu": (time.process_time() - cpu) / steps}


def shape_of(posterior):
    space = posterior.space
    return Gaussian.of(posterior.start, posterior.covariance), space.lower, space.upper


def on_lens(pool, path):
    posterior = pickle.loads(Path(path).read_bytes())  # which this script has just written
    handle = pool.install(slit_hpc.Posterior, posterior.job, posterior.r_pix, posterior.pilot)
    walkers = default_walkers(len(posterior.names), pool.size)
    return time_steps(partial(pool.map, handle), shape_of(posterior), walkers, 30)


def on_sleep(pool, seconds, steps):
    evaluate = partial(pool.map, pool.install(Sleeper, seconds))
    return time_steps(evaluate, TOY, default_walkers(N, pool.size), steps)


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


def launch(ranks, processes, *call):
    mpiexec = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] * (ranks > 1)
    argv = [*mpiexec, sys.executable, __file__, "--inner", json.dumps([processes, *call])]
    return json.loads(subprocess.check_output(argv, stdin=subprocess.DEVNULL))


def real_cores(posterior):
    cores = len(os.sched_getaffinity(0))
    layouts = {"serial": (1, 1), f"--processes {cores}": (1, cores)}
    layouts |= {f"mpiexec -n {n}": (n, 1) for n in (cores, cores + 1)}
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(pickle.dumps(posterior))
        rounds = [
            [launch(*v, "on_lens", file.name)["wall"] for v in layouts.values()] for _ in "123"
        ]
    best = np.min(rounds, axis=0)
    print(f"{cores} real cores, best of three:")
    for name, seconds in zip(layouts, best, strict=True):
        print(f"  {name:15} {1e3 * seconds:6.0f} ms a step, speed-up {best[0] / seconds:.2f}")


def proposal_costs(posterior):
    """CPU seconds and distance from the best fit, of the proposals of a real chain."""
    points = []

    def record(batch):
        points.extend(batch)
        return [posterior(theta) for theta in batch]

    def cost(theta):
        start = time.process_time()
        posterior(theta)
        return time.process_time() - start

    time_steps(record, shape_of(posterior), 48, 25)
    points = np.array(points[-500:])
    costs = np.min([[cost(theta) for theta in points] for _ in range(2)], axis=0)
    return costs, shape_of(posterior)[0].distance_squared(points)


def project(ranks, walkers, costs, distances, per_task, per_message):
    """The efficiency of steps that are 80% independence moves and 20% pairs of half steps."""
    from slit_hpc.inference.sampling.sampler import interleaved

    rng, fan_out = np.random.default_rng(0), MpiLinks.fan_out
    messages, below = 0, ranks - 1
    while below > 0:  # on the way to the deepest rank
        messages, below = messages + min(below, fan_out), -(-below // fan_out) - 1

    def one_map(tasks):
        drawn = rng.integers(len(costs), size=(20, tasks))
        batches = [costs[d][interleaved(distances[d])].reshape(ranks, -1) for d in drawn]
        slowest = np.mean([batch.sum(axis=1).max() for batch in batches])
        return slowest + messages * per_message + tasks * per_task

    step = 0.8 * one_map(walkers) + 0.2 * 2 * one_map(walkers // 2)
    return walkers * costs.mean() / ranks / step


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job")
    parser.add_argument("--r-pix", type=float, default=3)
    parser.add_argument("--skip-cores", action="store_true", help="on a busy machine")
    args = parser.parse_args()
    with open_pool():
        posterior = slit_hpc.Posterior(slit_hpc.load_job(args.job), args.r_pix)
        costs, distances = proposal_costs(posterior)
        gaussian = time_steps(lambda x: (-0.5 * (x**2).sum(axis=1)).tolist(), TOY, 2048, 200, 100)
    print(f"a proposal: {1e3 * costs.mean():.1f} ms, scatter {costs.std() / costs.mean():.0%}")
    if not args.skip_cores:
        real_cores(posterior)
    per_task, per_message = gaussian["cpu"] / 2048, launch(17, 1, "on_messages")["cpu"]
    print(f"the master: {1e6 * per_task:.2f} us a task, {1e6 * per_message:.0f} us a batch")
    for seconds in (0.005, 0.05):
        wall = launch(64, 1, "on_sleep", seconds, round(1 / seconds))["wall"]
        ideal = seconds * default_walkers(N, 64) / 64
        print(f"64 ranks sleeping {1e3 * seconds:g} ms a proposal: efficiency {ideal / wall:.0%}")
    print("projected efficiency, with proposals of equal cost | with the measured scatter")
    for label, scale in (("this job's proposals", 1), ("ten times dearer", 10)):
        for each in (8, 16, 64):
            cells = []
            for ranks in (16, 64, 256, 1024):
                pair = (np.full_like(costs, scale * costs.mean()), scale * costs)
                e = [
                    project(ranks, each * ranks, c, distances, per_task, per_message) for c in pair
                ]
                cells.append(f"{ranks}: {e[0]:.0%} | {e[1]:.0%}")
            print(f"  {label}, {each} walkers a rank: ", ",  ".join(cells))


def inner(processes, name, *arguments):
    with open_pool(processes) as pool:
        if pool.is_master():
            print(json.dumps(globals()[name](pool, *arguments)))


if __name__ == "__main__":
    inner(*json.loads(sys.argv[2])) if sys.argv[1:2] == ["--inner"] else main()
