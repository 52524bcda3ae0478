"""A command that drives a pool with toy tasks, for tests that need real processes."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

from slit_hpc.commands import main as cli
from slit_hpc.commands.arguments import add_pool_arguments
from slit_hpc.parallel.launch import open_pool


class Scaler:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, task):
        return self.factor * task, os.getpid()


class Ballast:
    """Counts how often the master sends it."""

    sent = 0

    def __reduce__(self):
        Ballast.sent += 1
        return int, (3,)

    def __mul__(self, task):
        return 3 * task


def misbehave(task):
    """The last task of a map always falls to the last rank."""
    if task == "raise":
        raise ValueError("bad value")
    if task == "exit":
        os._exit(0)
    if task == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if task == "signal":
        os.kill(os.getpid(), signal.SIGUSR1)
    if task == "stray":  # its handler is due, but nothing wakes the main thread to run it
        threading.Timer(0.2, signal.raise_signal, [signal.SIGTERM]).start()
    if task == "deaf":
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    if task in ("deaf", "sleep", "signal", "stray"):
        time.sleep(300)


def meet(task):
    """Ends only when the named file exists, and makes the other one."""
    make, wait_for = task
    Path(make).touch()
    while not Path(wait_for).exists():
        time.sleep(0.01)
    return os.getpid()


def inspect(_):
    import numpy  # noqa: F401
    from threadpoolctl import threadpool_info

    return time.process_time(), max(pool["num_threads"] for pool in threadpool_info())


def scenario_map(pool):
    scaler = pool.install(Scaler, Ballast())
    results = [pool.map(scaler, range(n)) for n in (0, 1, 2, 100)]
    return {"results": results, "sent": Ballast.sent, "size": pool.size}


def scenario_stream(pool, folder):
    """The first task ends only after all the others have started, wherever it runs."""
    names = [f"{folder}/{i}" for i in range(8)]
    tasks = [(names[0], names[-1]), *((name, name) for name in names[1:])]
    return {"results": list(pool.as_completed(meet, tasks))}


def scenario_idle(pool):
    before = pool.map(inspect, range(pool.size))
    time.sleep(1)
    return {"before": before, "after": pool.map(inspect, range(pool.size))}


def scenario_segments(pool):
    lines = Path("/proc/self/maps").read_text().splitlines()
    return {"segments": [line for line in lines if "/dev/shm/" in line]}


def scenario_fault(pool, *tasks):
    print("ready", file=sys.stderr, flush=True)
    return {"results": pool.map(misbehave, ["fine"] * (pool.size - len(tasks)) + list(tasks))}


def scenario_stream_fault(pool, *tasks):
    return {"results": list(pool.as_completed(misbehave, tasks))}


def configure(parser):
    parser.add_argument("scenario")
    parser.add_argument("words", nargs="*")
    add_pool_arguments(parser)


def run(args):
    with open_pool(args.processes) as pool:
        if pool.is_worker():
            return None
        return cli.Output("", globals()[f"scenario_{args.scenario}"](pool, *args.words))


if __name__ == "__main__":
    sys.modules["slit_hpc.commands.pool_driver"] = sys.modules[__name__]
    cli.run_command("pool_driver")
