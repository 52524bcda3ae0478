"""The evidence: which of an SIE and a free slope it prefers, and how its repeats scatter.

    python -m benchmarks.evidence DATA_FOLDER --out DIR

It prints Markdown tables. Finished mocks are kept, so the same command resumes.
"""

import argparse
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import Table
from benchmarks.real_runs import command
from benchmarks.scan import mock
from slit_hpc import load_job
from slit_hpc.io.job_writer import job_text

_SETS = ("sie", "sloped", "repeats")
_SLOPE = "mass0.gamma"
_SIGMAS_FROM_SIE = 5  # the distance of a sloped mock's slope from 2, in σ
_MAX_SLOPE_OFFSET = 0.6  # the largest such distance that the prior's bounds leave room for
_PRIOR_SD = 0.25  # of the slope's prior, as `init --free-slope` writes it


def kept(folder, name, *words):
    """A command's JSON with its time and memory, which is stored so that it runs only once."""
    if not (stored := folder / f"{name}.json").exists():
        summary, seconds, memory = command(folder, name, *words)
        stored.write_text(json.dumps(summary | {"seconds": seconds, "memory": memory}))
    return json.loads(stored.read_text())


def started(args, name, index, slope):
    (folder := args.out / name / str(index)).mkdir(parents=True, exist_ok=True)
    if not (folder / "job.toml").exists():
        words = mock(args, folder, index, 0, slope=slope)
        command(folder, "init", *words, "--free-slope", "--out", folder)
    return folder


def compared(folder, source=None, seed=0):
    """The evidence's JSON for one mock, with the free slope's row first and the SIE's second."""
    job = load_job((source or folder) / "job.toml")
    job, paths = replace(job, sampler=replace(job.sampler, seed=seed)), []
    for name, model in ("free", job), ("sie", job.with_parameters({_SLOPE: 2.0})):
        paths.append(folder / f"{name}.toml")
        paths[-1].write_text(job_text(model, folder, {}))
    return kept(folder, "evidence", *paths)


def sie(args, index):
    return compared(started(args, "sie", index, 2.0))


def slope_error(args, index):
    """The error of the slope when the lens is a true SIE, with the prior divided out."""
    folder = started(args, "sie", index, 2.0)
    sd = kept(folder, "optimize", folder / "job.toml")["parameters"][_SLOPE]["sd"]
    return max(sd**-2 - _PRIOR_SD**-2, 1e-9) ** -0.5


def precise(args, pool):
    """The first lenses whose slope is measured well enough for a sloped mock to fit the prior."""
    chosen, first = [], 0
    while len(chosen) < args.mocks:
        indices, first = range(first, first + args.processes), first + args.processes
        errors = pool.map(partial(slope_error, args), indices)
        chosen += [
            i
            for i, sd in zip(indices, errors, strict=True)
            if _SIGMAS_FROM_SIE * sd < _MAX_SLOPE_OFFSET
        ]
    return chosen[: args.mocks]


def sloped(args, index):
    slope = 2 + (-1) ** index * _SIGMAS_FROM_SIE * slope_error(args, index)
    return compared(started(args, "sloped", index, slope))


def repeats(args, seed):
    (folder := args.out / "repeats" / str(seed)).mkdir(parents=True, exist_ok=True)
    return compared(folder, args.out / "sie" / "0", seed)


def row(name, runs):
    value, sd = (
        np.array([[entry[key] for entry in run["jobs"]] for run in runs])
        for key in ("log_evidence", "log_evidence_sd")
    )
    gains, scatter = value[:, 0] - value[:, 1], value.std(axis=0, ddof=1)
    return {
        "Set": name,
        "Prefer the SIE": f"{np.sum(gains < 0)} of {len(runs)}",
        "ln Z of the free slope, less the SIE's": " ".join(
            f"{entry:.1f}" for entry in np.sort(gains)
        ),
        "Stated error": np.sqrt(np.mean(sd**2)),
        "Scatter": np.sqrt(np.mean(scatter**2)) if name == "repeats" else None,
        "Median CPU (s)": np.median([run["seconds"] for run in runs]),
        "Most memory (MB)": max(run["memory"] for run in runs),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, metavar="DATA_FOLDER", help="holds galaxies")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--sets", nargs="+", choices=_SETS, default=_SETS, metavar="SET", help=", ".join(_SETS))
    add("--mocks", type=int, default=20, metavar="N", help="of each slope")
    add("--repeats", type=int, default=10, metavar="N")
    add("--seed", type=int, default=1)
    add("--processes", type=int, default=2, metavar="N")
    args = parser.parse_args()
    args.data, args.out = args.data.absolute(), args.out.absolute()
    started(args, "sie", 0, 2.0)
    sets = {"sie": sie, "sloped": sloped, "repeats": repeats}
    with ThreadPoolExecutor(args.processes) as pool:
        for name in args.sets:
            count = args.repeats if name == "repeats" else args.mocks
            indices = precise(args, pool) if name == "sloped" else range(count)
            runs = list(pool.map(partial(sets[name], args), indices))
            print(f"{Table([row(name, runs)]).markdown()}\n", flush=True)


if __name__ == "__main__":
    main()
