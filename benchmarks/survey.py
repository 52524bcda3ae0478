"""Surveys: the cost of a lens, the population, a long catalogue, and many ranks.

    python -m benchmarks.survey DATA_FOLDER --out DIR

It prints Markdown tables. Finished fits are kept, so the same command resumes.
"""

import argparse
import csv
import json
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.error_bars import galaxies_of
from benchmarks.measure import Table
from benchmarks.real_lenses import rows_of
from benchmarks.survey_mocks import MEAN, SCATTER, write_mock
from slit_hpc.parallel.launch import open_pool
from slit_hpc.workflows.survey.record import LensFolder

_SETS = ("quick", "chains", "slacs", "slacs_quick", "euclid", "rows", "cores", "projection")
_MOCKS, _CHAINS, _TIMED = 100, 12, 24
_CHAIN_MINUTES = 6  # for a mock, beyond which it counts as dearer than any other
_ROWS, _RANKS, _SURVEY = 20_000, 256, 15_000
_REPLAY_SECONDS = 0.3  # to which the mean lens is shortened


def survey(catalogue, out, *flags, launcher=()):
    """Its summary, and the seconds by the clock."""
    words = [
        *launcher,
        sys.executable,
        "-m",
        "slit_hpc.survey",
        catalogue,
        "--out",
        out,
        *flags,
    ]
    start = time.monotonic()
    text = subprocess.check_output(
        [*map(str, words), "--free-slope", "--json"], input="", text=True
    )
    return json.loads(text), time.monotonic() - start


def write_catalogue(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def mocks(args, count):
    """The catalogue of the first so many, and their truths by name."""
    folder = args.out / "mocks"
    if not (stored := folder / "truth.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        write = partial(write_mock, seed=args.seed, galaxies=galaxies_of(args), folder=folder)
        with ProcessPoolExecutor(args.processes) as pool:
            stored.write_text(json.dumps(list(pool.map(write, range(_MOCKS)))))
    pairs = json.loads(stored.read_text())[:count]
    path = write_catalogue(folder / f"first{count}.csv", [row for row, _ in pairs])
    return path, {row["name"]: truth for row, truth in pairs}


def records(out):
    loaded = (LensFolder(out, row["name"]).load() for row in rows_of(out / "catalogue.csv"))
    return [record for record in loaded if record]


def cost_row(args, name, catalogue, *flags):
    summary, _ = survey(catalogue, args.out / name, "--processes", args.processes, *flags)
    fitted = records(args.out / name)
    seconds = np.array([[r.seconds.get(stage, 0) for stage in ("init", "fit")] for r in fitted])
    seconds[[bool(r.outcome.limit) for r in fitted], 1] = np.inf
    slopes = summary["population"]
    return {
        "Set": name,
        "A / B / C": " / ".join(map(str, summary["grades"].values())),
        "Converged": sum(bool(r.outcome.facts.get("converged")) for r in fitted),
        "Median CPU (s)": np.median(seconds.sum(axis=1)),
        "Of it, `init`": np.median(seconds[:, 0]),
        "Most CPU (s)": seconds.sum(axis=1).max(),
        "Most memory (MB)": max(r.megabytes for r in fitted),
        "Mean slope": slopes and f"{slopes['mean']:.3f} ± {slopes['mean_sd']:.3f}",
        "Scatter": slopes and f"{slopes['scatter']:.3f} ± {slopes['scatter_sd']:.3f}",
    }


def costs(args):
    if "quick" in args.sets:
        catalogue, truths = mocks(args, _MOCKS)
        yield cost_row(args, "quick", catalogue, "--quick")
        slopes = [
            (*r.outcome.values["mass0.gamma"], truths[r.name]["mass0.gamma"])
            for r in records(args.out / "quick")
            if r.outcome.grade == "A"
        ]
        value, sd, true = np.transpose(slopes)
        z = (value - true) / sd
        print(
            f"The mocks' population is {MEAN} ± {SCATTER}. The true slopes of grade A are "
            f"{true.mean():.3f} ± {true.std():.3f}, and their z is {z.mean():.2f} ± {z.std():.2f}."
        )
    if "chains" in args.sets:
        yield cost_row(args, "chains", mocks(args, _CHAINS)[0], "--max-minutes", _CHAIN_MINUTES)
    if "slacs" in args.sets:
        yield cost_row(args, "slacs", args.data / "slacs" / "catalogue.csv")
    if "slacs_quick" in args.sets:
        yield cost_row(args, "slacs_quick", args.data / "slacs" / "catalogue.csv", "--quick")
    if "euclid" in args.sets:
        paths = sorted((args.data / "others" / "euclid").glob("1*.fits"))
        rows = [{"name": path.name[:9], "image": path} for path in paths]
        yield cost_row(args, "euclid", write_catalogue(args.out / "euclid.csv", rows))


def long_catalogue(args):
    """Copies of the quick mocks' rows and records stand in for fits."""
    rows, done = rows_of(mocks(args, _MOCKS)[0]), records(args.out / "quick")
    many = [rows[i % len(rows)] | {"name": f"lens{i}"} for i in range(_ROWS)]
    catalogue = write_catalogue(args.out / "mocks" / "long.csv", many)
    with tempfile.TemporaryDirectory(dir=args.out) as folder:
        out, start = Path(folder), time.monotonic()
        words = [sys.executable, "-m", "slit_hpc.survey", catalogue, "--out", out]
        with subprocess.Popen(words) as process:
            while not (out / "lenses").exists() and process.poll() is None:
                time.sleep(0.05)
            starting = time.monotonic() - start
            process.terminate()
        for i, row in enumerate(many):
            (lens_folder := LensFolder(out, row["name"])).path.mkdir(parents=True, exist_ok=True)
            lens_folder.save(replace(done[i % len(done)], name=row["name"], job={}))
        summary, resuming = survey(catalogue, out, "--quick")
        assert summary["done"] == _ROWS
        flags = ["--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND"]
        flags += [f"--user-data-dir={out}/profile", "--dump-dom", (out / "index.html").as_uri()]
        start = time.monotonic()
        page = subprocess.run([shutil.which("chromium"), *flags], capture_output=True).stdout
        assert f"of {_ROWS}</output>".encode() in page
        return {
            "Rows": _ROWS,
            "To the first fit (s)": starting,
            "Resume, and write the tables (s)": resuming,
            "Start a browser and show the gallery (s)": time.monotonic() - start,
        }


def cores(args):
    seconds, mpiexec = [], Path(sys.executable).with_name("mpiexec")
    for launcher in (), (mpiexec, "-n", 2):
        with tempfile.TemporaryDirectory(dir=args.out) as out:
            seconds.append(survey(mocks(args, _TIMED)[0], out, "--quick", launcher=launcher)[1])
    return {"Lenses": _TIMED, "One rank (s)": seconds[0], "Speed-up": seconds[0] / seconds[1]}


def projection(args):
    """Real processes under the real scheduler, which sleep for the lenses' shortened times."""
    measured = [sum(record.seconds.values()) for record in records(args.out / args.times)]
    seconds = np.random.default_rng(0).choice(measured, _SURVEY)
    seconds *= _REPLAY_SECONDS / seconds.mean()
    with open_pool(_RANKS) as pool:
        pool.map(bool, [None] * _RANKS)
        start = time.monotonic()
        list(pool.as_completed(time.sleep, seconds.tolist()))
        efficiency = seconds.sum() / _RANKS / (time.monotonic() - start)
    return {"Rows": _SURVEY, "Ranks": _RANKS, "Projected efficiency": f"{efficiency:.0%}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, metavar="DATA_FOLDER", help="holds galaxies, slacs and others")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--sets", nargs="+", choices=_SETS, default=_SETS, metavar="SET", help=", ".join(_SETS))
    add("--times", choices=_SETS[:5], default="slacs", help="the set that the projection replays")
    add("--seed", type=int, default=2031)
    add("--processes", type=int, default=2, metavar="N")
    args = parser.parse_args()
    args.data, args.out = args.data.absolute(), args.out.absolute()
    args.out.mkdir(parents=True, exist_ok=True)
    print(Table(list(costs(args))).markdown(), flush=True)
    for name, measure in ("rows", long_catalogue), ("cores", cores), ("projection", projection):
        if name in args.sets:
            print(f"\n{Table([measure(args)]).markdown()}", flush=True)


if __name__ == "__main__":
    main()
