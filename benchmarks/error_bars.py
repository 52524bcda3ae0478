"""Whether the error bars hold: on mocks against the truth, and on real lenses between two bands.

    python -m benchmarks.error_bars DATA_FOLDER --out DIR

It prints a Markdown table. Finished fits are kept, so the same command resumes.
"""

import argparse
import json
import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import error_mocks
from benchmarks.measure import Table
from benchmarks.real_lenses import rows_of
from benchmarks.real_runs import command
from slit_hpc import Posterior, load_job
from slit_hpc.errors import SlitError
from slit_hpc.fit.budget import error_budget
from slit_hpc.workflows.calibration.fitting import sample_in_memory

R_PIX = 2
_MOCKS = {
    "faint": (100, "Faint arcs"),
    "bright": (63, "Bright arcs"),
    "gaussians": (40, "Bright, under a galaxy fitted by Gaussians"),
    "starlets": (40, "Bright, under a galaxy fitted by starlets"),
    "correlated": (40, "Bright, with noise correlated by 0.84"),
    "telescope": (40, "A wrong PSF and multipoles, both marginalised"),
    "chains": (20, "Faint arcs, by chains"),
}
_SETS = (*_MOCKS, "budget", "pairs", "starts")
_BUDGETS = 10  # mocks
SLOPE = "mass0.gamma"
_COMPARED = ("mass0.theta_E", SLOPE, "mass0.e1", "mass0.e2", "mass1.gamma1", "mass1.gamma2")
_STARTS, _SAME = (1.7, 2.3), 0.3  # slopes, and the σ within which their fits count as one


def estimates(names, values, sd):
    return {n: [v, s] for n, v, s in zip(names, values, sd, strict=True) if n.startswith("mass")}


def best_fit(posterior):
    return estimates(posterior.names, posterior.start, np.sqrt(np.diag(posterior.covariance)))


def record_of(posterior):
    pilot = posterior.pilot
    return {"fit": best_fit(posterior), "doubt": pilot.fallback, "scatter": pilot.grid_scatter}


def galaxies_of(args):
    return sorted((args.data / "galaxies").glob("*.fits"))


def mock_fit(args, name, index):
    make = getattr(error_mocks, "faint" if name == "chains" else name)
    job, truth = make(index, args.seed, galaxies_of(args))
    posterior = Posterior(job, R_PIX)
    record = {"truth": dict(truth), **record_of(posterior)}
    if name == "chains":
        samples, converged = sample_in_memory(posterior, index)
        chain = estimates(posterior.names, samples.mean(axis=0), samples.std(axis=0))
        record |= {"fit": chain, "laplace": record["fit"], "converged": converged}
    return record


def budget_fit(args, name, index):
    """For each term, its shares and what the variances lose when a new fit leaves it out."""
    job, _ = error_mocks.telescope(index, args.seed, galaxies_of(args))
    whole, record = Posterior(job, R_PIX), {}
    budget, exact = error_budget(job, whole.pilot), replace(job.observation, psf_error=None)
    others = {"psf": job.with_observation(exact), "multipoles": replace(job, multipoles=None)}
    for term, other in others.items():
        lost = 1 - np.diag(Posterior(other, R_PIX).covariance) / np.diag(whole.covariance)
        record[term] = [[shares[term] for shares in budget.values()], lost.tolist()]
    return {"terms": record}


def budget_line(records):
    found = [record["terms"] for record in records if "terms" in record]
    parts = []
    for term in found[0]:
        shares, lost = np.concatenate([record[term] for record in found], axis=1)
        gap = np.sqrt(np.mean((shares - lost) ** 2))
        parts.append(f"{term} {shares.mean():.0%} against {lost.mean():.0%} (rms apart: {gap:.0%})")
    return f"The budget's mean share against a fit without that term: {'; '.join(parts)}."


def starter(args, image):
    """The job that `init` writes for one band, named as LENS_BAND."""
    folder = args.out / "jobs" / image
    if not (folder / "job.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        lens, band = image.split("_")
        image, psf, noise = (
            args.data / "bands" / lens / f"{band}_{part}.fits" for part in ("image", "psf", "noise")
        )
        flags = "--free-slope", "--no-multipoles", "--out", folder
        command(folder, "init", image, psf, "--noise-map", noise, *flags)
    return load_job(folder / "job.toml")


def band_fit(args, name, image):
    job = starter(args, image)
    if name == "pairs":
        return record_of(Posterior(job, R_PIX))
    return {"fits": [best_fit(Posterior(job.with_values({SLOPE: s}), R_PIX)) for s in _STARTS]}


def kept(path, fit, *arguments):
    """A fit's record, which is made once. A failure is a record too."""
    if not path.exists():
        logging.disable(logging.WARNING)
        try:
            with threadpool_limits(1):
                record = fit(*arguments)
        except SlitError as error:
            record = {"failure": str(error)}
            print(f"{path}: {error}", file=sys.stderr)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(record))
    return json.loads(path.read_text())


def record_in(args, name, case):
    fit = mock_fit if name in _MOCKS else budget_fit if name == "budget" else band_fit
    return kept(args.out / name / f"{case}.json", fit, args, name, case)


def row(label, records, z, remark=""):
    """`z` holds the misses of each case by parameter."""
    pooled = np.array([value for case in z for value in case.values()])
    means = [np.mean([case[n] for case in z if n in case]) for n in set().union(*z)]
    slopes = [r["fit"][SLOPE][1] for r in records if SLOPE in r.get("fit", ())]
    return {
        "Case": label,
        "Fits": len(records),
        "Failed": sum("failure" in record for record in records),
        "rms z": f"{np.sqrt(np.mean(pooled**2)):.2f}",
        "Within 1σ": f"{np.mean(np.abs(pooled) < 1):.0%}",
        "Largest mean z": f"{max(means, key=abs):+.2f}",
        "Median slope error": f"{np.median(slopes):.3f}",
        "Also": remark,
    }


def misses(records, key="fit"):
    """In σ, of each record that has that fit, by parameter."""
    fits = ((record["truth"], record[key]) for record in records if key in record)
    return [{n: (v - truth[n]) / sd for n, (v, sd) in fit.items()} for truth, fit in fits]


def mock_row(name, records):
    fitted = [record for record in records if "fit" in record]
    z, remark = misses(fitted), ""
    if name == "chains":
        ratios = [r["fit"][n][1] / r["laplace"][n][1] for r in fitted for n in r["fit"]]
        converged = sum(record["converged"] for record in fitted)
        remark = f"Median σ over `optimize`'s: {np.median(ratios):.2f}; {converged} converged"
    return row(_MOCKS[name][1], records, z, remark)


def pairs_row(records):
    pairs = zip(records[::2], records[1::2], strict=True)
    z = [
        {
            n: (a["fit"][n][0] - b["fit"][n][0]) / np.hypot(a["fit"][n][1], b["fit"][n][1])
            for n in _COMPARED
        }
        for a, b in pairs
        if "fit" in a and "fit" in b
    ]
    return row("Real lenses, one band against another", records, z)


def starts_line(records):
    gaps = [
        {n: abs(a[n][0] - b[n][0]) / np.sqrt(a[n][1] * b[n][1]) for n in a}
        for a, b in (record["fits"] for record in records if "fits" in record)
    ]
    worst = np.array([max(gap.values()) for gap in gaps])
    return (
        f"From {_STARTS[0]} and {_STARTS[1]}, the slopes end within {_SAME}σ of each other on "
        f"{sum(gap[SLOPE] < _SAME for gap in gaps)} of {len(records)} real images. Every "
        f"parameter does on {sum(worst < _SAME)}, and ends within 1σ on {sum(worst < 1)}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, metavar="DATA_FOLDER", help="holds galaxies and bands")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--sets", nargs="+", choices=_SETS, default=_SETS, metavar="SET", help=", ".join(_SETS))
    add("--seed", type=int, default=2029)
    add("--most", type=int, metavar="N", help="fits in a set")
    add("--processes", type=int, default=2, metavar="N")
    args = parser.parse_args()
    if missing := [name for name in ("galaxies", "bands") if not (args.data / name).is_dir()]:
        parser.error(f"{args.data} does not hold {missing[0]}")
    args.data, rows, notes = args.data.absolute(), [], []
    pairs = rows_of(args.data / "bands" / "pairs.csv")
    images = [f"{pair['name']}_{pair[band]}" for pair in pairs for band in ("first", "second")]
    with ProcessPoolExecutor(args.processes) as pool:
        for name in args.sets:
            cases = range(_MOCKS[name][0]) if name in _MOCKS else images
            cases = range(_BUDGETS) if name == "budget" else cases
            records = list(pool.map(partial(record_in, args, name), cases[: args.most]))
            if name in ("starts", "budget"):
                notes.append((starts_line if name == "starts" else budget_line)(records))
            else:
                rows.append(pairs_row(records) if name == "pairs" else mock_row(name, records))
    print(Table(rows, " ".join(notes)).markdown())


if __name__ == "__main__":
    main()
