"""Generated jobs through `check`, `optimize`, a few steps of `sample`, `combine` and `report`.

    python -m benchmarks.generated_jobs --out DIR

Each job runs its five commands in one fresh process. Finished jobs are kept, so the same command
resumes. Every job that gives no result is listed, with what it said.
"""

import argparse
import contextlib
import json
import resource
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.job_generator import generate
from benchmarks.measure import Table
from slit_hpc.commands import main as cli

_SECONDS, _MEGABYTES = 120, 2000


def take_through(job):
    """The first command that fails and its exit status, or None and 0; and each one's seconds."""
    run, seconds = job.parent / "run", {}
    for name, *words in (
        ("check", job),
        ("optimize", job),
        ("sample", job, "--out", run, "--steps", 3),
        ("combine", run),
        ("report", run, "--draws", 4),
    ):
        began = time.monotonic()
        try:
            cli.main([name, *map(str, words)])
        except SystemExit as end:
            seconds[name] = time.monotonic() - began
            if end.code:
                return name, end.code, seconds
    return None, 0, seconds


def outcome(seed, out):
    folder = out / f"{seed:03d}"
    stored, log = folder / "outcome.json", folder / "log"
    if not stored.exists():
        job, traits = generate(seed, folder)
        began, result = time.monotonic(), {"verdict": "timed out"}
        with log.open("w") as errors, contextlib.suppress(subprocess.TimeoutExpired):
            argv = [sys.executable, "-m", __spec__.name, "--job", job]
            done = subprocess.run(argv, stdout=subprocess.PIPE, stderr=errors, timeout=_SECONDS)
            result = json.loads(done.stdout) if done.stdout else {"verdict": "crashed"}
        result |= {"seed": seed, "traits": traits, "seconds": time.monotonic() - began}
        stored.write_text(json.dumps(result | {"said": log.read_text().strip().split("\n")[-1]}))
    result = json.loads(stored.read_text())
    print(seed, result["verdict"], f"{result['seconds']:.0f} s", file=sys.stderr, flush=True)
    return result


def one_job(job):
    with contextlib.redirect_stdout(sys.stderr):
        failed, _, seconds = take_through(job)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    verdict = f"refused by {failed}" if failed else "result" if memory < _MEGABYTES else "too large"
    print(json.dumps({"verdict": verdict, "memory": memory, "commands": seconds}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, metavar="DIR")
    parser.add_argument("--jobs", type=int, default=200, metavar="N")
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--processes", type=int, default=2, metavar="N")
    parser.add_argument("--job", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        return one_job(args.job)
    if not args.out:
        parser.error("give --out")
    with ThreadPoolExecutor(args.processes) as pool:
        seeds = range(args.first, args.first + args.jobs)
        results = list(pool.map(lambda seed: outcome(seed, args.out), seeds))
    good = [r for r in results if r["verdict"] == "result"]
    seconds = [r["seconds"] for r in good] or [0]
    summary = {
        "Jobs": len(results),
        "With a result": len(good),
        "Median (s)": statistics.median(seconds),
        "Longest (s)": max(seconds),
        "Most memory (MB)": max((r["memory"] for r in good), default=0),
    }
    rest = [
        {"Seed": r["seed"], "End": r["verdict"], "Holds": ", ".join(r["traits"]), "Said": r["said"]}
        for r in results
        if r not in good
    ]
    print(Table([summary]).markdown(), Table(rest).markdown(), sep="\n\n")


if __name__ == "__main__":
    main()
