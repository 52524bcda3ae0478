"""Several bands at once: mocks against the truth, real lenses against the published θ_E, and cost.

    python -m benchmarks.bands DATA_FOLDER --out DIR

It prints Markdown tables. Finished fits are kept, so the same command resumes.
"""

import argparse
import copy
import itertools
import re
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import real_lenses
from benchmarks.band_mocks import alone, three_bands
from benchmarks.error_bars import R_PIX, SLOPE, best_fit, galaxies_of, kept, misses, record_of, row
from benchmarks.measure import Table, timed
from benchmarks.real_lenses import Case, rows_of
from slit_hpc import Posterior, load_job

_SETS = ("mocks", "borrowing", "real", "cost")
_TIMED = ("bands/J1630+4520", "bands/J1250+0523", "bands/J0037-0942", "others/jwst_ring")
_FAINT = 0.2  # of the bright band's signal-to-noise
_MOCKS, _PROPOSALS, _TURNS = 30, 20, 8


def mock_fit(args, index):
    job, truth, _ = three_bands(index, args.seed, galaxies_of(args))
    joint = Posterior(job, args.r_pix)
    errors = np.sqrt(np.diag(joint.covariance))
    fitted = zip(joint.names, joint.start, errors, strict=True)
    offsets = {name: [value, sd] for name, value, sd in fitted if name.startswith("data")}
    singles = [record_of(Posterior(alone(job, k, truth), args.r_pix))["fit"] for k in job.bands]
    best = min(singles, key=lambda fit: fit[SLOPE][1])
    return {"truth": truth, **record_of(joint), "offsets": offsets, "best": best}


def mock_record(args, index):
    return kept(args.out / f"mocks_{args.r_pix:g}" / f"{index}.json", mock_fit, args, index)


def mock_table(args, pool):
    records = list(pool.map(partial(mock_record, args), range(args.most or _MOCKS)))
    fitted = [record for record in records if "fit" in record]
    gain = np.median([record["best"][SLOPE][1] / record["fit"][SLOPE][1] for record in fitted])
    offsets = [z for case in misses(fitted, "offsets") for z in case.values()]
    remark = (
        f"Slope {gain:.2f} times tighter; offsets' rms z {np.sqrt(np.mean(np.square(offsets))):.2f}"
    )
    singles = [{"fit": record["best"]} for record in fitted]
    return Table(
        [
            row("Three bands", records, misses(fitted), remark),
            row("The best of them alone", singles, misses(fitted, "best")),
        ]
    )


def borrowing_fit(args, index):
    """A faint band beside a bright one, with a structure of its own and with the bright one's."""
    job, truth, sources = three_bands(index, args.seed, galaxies_of(args), depths=(_FAINT, 1))
    faint, bright = job.bands.values()
    borrower = replace(faint, settings=replace(faint.settings, structure_from=bright.name))
    record = {"truth": truth}
    for key, variant in ("own", job), ("fit", job.with_bands([borrower, bright])):
        posterior = Posterior(variant, R_PIX)
        picture = posterior.reconstruct([truth[name] for name in posterior.names])
        true = sources[0](*picture.source_grid.coordinates())
        miss = np.linalg.norm(picture.source - true) / np.linalg.norm(true)
        record |= {key: best_fit(posterior), f"{key} picture": miss}
    return record


def borrowing_record(args, index):
    return kept(args.out / "borrowing" / f"{index}.json", borrowing_fit, args, index)


def borrowing_table(args, pool):
    records, rows = list(pool.map(partial(borrowing_record, args), range(args.most or 20))), []
    for label, key in ("Its own structure", "own"), ("The bright band's", "fit"):
        miss = np.median([r[f"{key} picture"] for r in records if key in r])
        fits = [{"fit": r[key]} if key in r else r for r in records]
        rows.append(row(label, fits, misses(records, key), f"Its source is off by {miss:.0%}"))
    truer = sum(r["fit picture"] < r["own picture"] for r in records if "fit" in r)
    rows[-1]["Also"] += f", and is the truer in {truer}"
    return Table(rows)


def cases(data):
    folder, others = data / "bands", data / "others"
    published = {line["name"]: float(line["theta_E"]) for line in rows_of(folder / "published.csv")}
    for name, lines in itertools.groupby(rows_of(folder / "catalogue.csv"), lambda r: r["name"]):
        files = {r["band"]: [folder / r[k] for k in ("image", "psf", "noise_map")] for r in lines}
        yield Case("bands", name, _flags(files), published[name])
    scales = {"F115W": 0.03, "F150W": 0.03, "F277W": 0.06, "F444W": 0.06}
    parts = "data", "psf", "noise_map"
    files = {b: [others / "jwst_ring" / b / f"{part}.fits" for part in parts] for b in scales}
    yield Case("others", "jwst_ring", [*_flags(files), "--pixel-scale", *scales.values()], 0.78)
    parts = "sci", "psf", "rms"
    files = {b: [next(others.glob(f"ground/*_{b}_{part}.fits")) for part in parts] for b in "gri"}
    yield Case("others", "ground", _flags(files), 1.22)
    for name, theta_E in ("102018665", 0.82), ("102020532", 1.236):
        (path,) = others.glob(f"euclid/{name}*.fits")
        yield Case("others", f"euclid_{name}", [path, "--band", "VIS,NIR_Y,NIR_J,NIR_H"], theta_E)


def _flags(files):
    return [word for name, paths in files.items() for word in ("--band", name, *paths)]


def real_tables(args, pool):
    chosen = [c for c in cases(args.data) if re.search(args.only, f"{c.set}/{c.name}")]
    results = list(pool.map(partial(real_lenses.fit, out=args.out), chosen))
    sets = {
        name: list(group) for name, group in itertools.groupby(results, lambda r: r["case"].set)
    }
    singles = (r for r in results if r["case"].set == "others" or not abs(r["miss"]) <= 0.1)
    yield Table([real_lenses.summary(name, group) for name, group in sets.items()])
    yield Table([real_lenses.single(result) for result in singles])


def cost_fits(args, name):
    """The joint fit, and each band's own."""
    job = load_job(args.out / name / "job.toml")
    joint = Posterior(job, R_PIX)
    best = dict(zip(joint.names, joint.start, strict=True))
    return [joint, *(Posterior(alone(job.with_values(best), k, best), R_PIX) for k in job.bands)]


def cost_row(name, fits):
    """They are timed in turns, on draws from each one's posterior."""
    rng = np.random.default_rng(0)
    seconds = np.zeros(len(fits))
    for fit in fits:  # a rank's first proposal sets its solver up
        fit(fit.start)
    for _, (i, fit) in itertools.product(range(_TURNS), enumerate(fits)):
        for theta in rng.multivariate_normal(fit.start, fit.covariance, _PROPOSALS):
            seconds[i] += timed(fit, theta).cpu / (_TURNS * _PROPOSALS)
    megabytes = np.array([_held(fit) for fit in fits]) / 1e6
    return {
        "Lens": name.partition("/")[2],
        "Bands": len(fits) - 1,
        "A proposal (ms)": 1e3 * seconds[0],
        "Over its bands' sum": seconds[0] / seconds[1:].sum(),
        "Arrays (MB)": megabytes[0],
        "Over their sum": megabytes[0] / megabytes[1:].sum(),
    }


def _held(fit):
    """The peak bytes of a rank that is sent the posterior, and makes a proposal."""
    tracemalloc.start()
    copy.deepcopy(fit)(fit.start)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, metavar="DATA_FOLDER", help="holds galaxies, bands and others")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--sets", nargs="+", choices=_SETS, default=_SETS, metavar="SET", help=", ".join(_SETS))
    add("--only", default="", metavar="REGEX", help="picks real lenses by SET/NAME")
    add("--seed", type=int, default=2030)
    add("--r-pix", type=float, default=3, metavar="R", help="of the mocks")
    add("--most", type=int, metavar="N", help="mocks")
    add("--processes", type=int, default=2, metavar="N")
    args = parser.parse_args()
    if missing := [n for n in ("galaxies", "bands", "others") if not (args.data / n).is_dir()]:
        parser.error(f"{args.data} does not hold {missing[0]}")
    args.data = args.data.absolute()
    with ProcessPoolExecutor(args.processes) as pool:
        tables = [mock_table(args, pool)] if "mocks" in args.sets else []
        tables += [borrowing_table(args, pool)] if "borrowing" in args.sets else []
        tables += real_tables(args, pool) if {"real", "cost"} & {*args.sets} else []
        names = [n for n in _TIMED if "cost" in args.sets and re.search(args.only, n)]
        fits = list(pool.map(partial(cost_fits, args), names))
    if names:
        with threadpool_limits(1):
            tables.append(Table(list(map(cost_row, names, fits))))
    print("\n\n".join(table.markdown() for table in tables))


if __name__ == "__main__":
    main()
