"""Starter jobs of real lenses, beyond their best fit: their chains, and a proposal's cost."""

import json
import os
import subprocess
import sys
from argparse import Namespace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import timed

_POINTS, _TURNS = 96, 12


def command(folder, name, *words):
    """A command's JSON, or None if it failed, with its CPU seconds and its peak MB."""
    argv = [sys.executable, "-m", "slit_hpc", name, *map(str, words), "--json"]
    with open(folder / f"{name}.log", "w") as log:
        process = subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=log)
        text = process.stdout.read()
        _, status, used = os.wait4(process.pid, 0)
    return None if status else json.loads(text), used.ru_utime + used.ru_stime, used.ru_maxrss / 1e3


def chain(result):
    """Sample a fitted lens to the end, and compare the combined means with the best fit."""
    folder = result["folder"]
    stored = folder / "sampled.json"
    if not stored.exists():
        _, seconds, _ = command(folder, "sample", folder / "job.toml", "--out", folder / "run")
        combined, *_ = command(folder, "combine", folder / "run")
        if not combined:
            sys.exit(f"sampling failed; see the logs in {folder}")
        stored.write_text(json.dumps({**combined, "seconds": seconds}))
    combined = json.loads(stored.read_text())
    shifts = [
        abs(combined["parameters"][name]["mean"] - best["value"])
        / combined["parameters"][name]["sd"]
        for name, best in result["parameters"].items()
    ]
    theta_E = combined["parameters"]["mass0.theta_E"]
    return {
        "Lens": result["case"].name,
        "θ_E": f"{theta_E['mean']:.4f} ± {theta_E['sd']:.4f}",
        "Converged": "yes" if combined["converged"] else "no",
        "Grade": combined["grade"],
        "Largest shift from `optimize` (σ)": max(shifts),
        "CPU (s)": combined["seconds"],
    }


def proposal(data, name, out):
    """The starter job of a raw image at r_pix 3, in turns with SLITronomy on the subtracted one."""
    from benchmarks.cases import Cases, Race
    from benchmarks.slitronomy_peer import Slitronomy
    from slit_hpc import Posterior, load_job

    folder, files = out / name, data / name
    folder.mkdir(parents=True, exist_ok=True)
    words = files / "image.fits", files / "psf.fits", "--noise-map", files / "noise.fits"
    command(folder, "init", *words, "--out", folder, "--force")
    with threadpool_limits(1):
        cases = Cases(Namespace(data=data, points=_POINTS))
        posterior, points = cases.sample(Posterior(load_job(folder / "job.toml"), 3))
        subtracted = cases.job(name)
        start = np.array([prior.value for prior in subtracted.free().values()])
        Slitronomy(subtracted, 1).solve(start)  # which compiles its kernels
        peer, ours, theirs = Slitronomy(subtracted, 3), [], []
        for batch in np.array_split(points, _TURNS):
            theirs.append(timed(peer.solve, start))
            ours += [timed(posterior, theta).cpu for theta in batch]
    race = Race(float(np.mean(ours)), float(np.mean([t.cpu for t in theirs])), theirs[0].result)
    return {"Lens": name, **race.columns()}
