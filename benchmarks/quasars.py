"""Lensed quasars from raw pixels: `init --quasar` and `optimize`, on mocks and on real images.

    python -m benchmarks.quasars DATA_FOLDER --out DIR

It prints Markdown tables. Finished fits are kept, so the same command resumes.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import quasar_mocks, real_lenses
from benchmarks.error_bars import SLOPE, galaxies_of, kept, misses, row
from benchmarks.measure import Table
from benchmarks.real_lenses import Case
from benchmarks.real_runs import command
from slit_hpc import load_job
from slit_hpc.errors import SolveError
from slit_hpc.model.quasar import IMAGE_NAMES

_MOCKS, _KINDS = 30, {"Quads": 4, "Doubles": 2}
_DISTANCE = "quasar.time_delay_distance"


def mock_fit(args, index):
    mock, folder = quasar_mocks.quasar(index, args.seed, galaxies_of(args)), args.out / str(index)
    lens, source = quasar_mocks.REDSHIFTS
    words = *quasar_mocks.save(mock, folder), "--z-lens", lens, "--z-source", source
    if not command(folder, "init", *words, "--out", folder, "--force")[0]:
        raise SolveError("init failed")
    found = np.array(load_job(path := folder / "job.toml").quasar.images)
    order = np.linalg.norm(found[:, None] - mock.images[:, :2], axis=2).argmin(axis=1)
    if sorted(order) != list(range(len(mock.images))):
        raise SolveError("init found other images")
    x, y, flux, times = mock.images[order].T
    days = ", ".join(
        f"{n} = {t - times[0]}" for n, t in zip(IMAGE_NAMES[1:], times[1:], strict=False)
    )
    covariance = mock.delay_error**2 * (1 + np.eye(len(times) - 1))
    with path.open("a") as job:
        job.write(f"\n[time_delays]\ndays = {{ {days} }}\ncovariance = {covariance.tolist()}\n")
        job.write("kappa_ext = 0\nlambda_int = 1\n")  # the mocks have no sheet of mass
    fit, seconds, _ = command(folder, "optimize", path)
    if not fit:
        raise SolveError("optimize failed")
    truth = {**mock.truth, _DISTANCE: mock.truth["distance"]}
    for i, name in enumerate(IMAGE_NAMES[: len(x)]):
        image = {"x": x[i], "y": y[i], **({"flux_ratio": flux[i] / flux[0]} if i else {})}
        truth |= {f"quasar_{name}.{key}": value for key, value in image.items()}

    def known(found, *endings):
        names = (name for name in found if name in truth and name.endswith(endings))
        return {name: [found[name]["value"], found[name]["sd"]] for name in names}

    return {
        "truth": truth,
        "fit": known(fit["parameters"], ""),
        "distance": known(fit["quasar"], _DISTANCE),
        "positions": known(fit["quasar"], ".x", ".y"),
        "fluxes": known(fit["quasar"], "flux_ratio"),
        "images": len(x),
        "seconds": seconds,
        "warnings": fit["warnings"],
    }


def mock_record(args, index):
    return kept(args.out / f"{index}.json", mock_fit, args, index)


def mock_row(label, records):
    def rms(key):
        z = [value for case in misses(records, key) for value in case.values()]
        return f"{np.sqrt(np.mean(np.square(z))):.2f}"

    found = [r["distance"][_DISTANCE] for r in records if r.get("distance")]
    mass = row(label, records, misses(records))
    return {key: mass[key] for key in ("Case", "Fits", "Failed", "Median slope error")} | {
        "rms z: mass": rms("fit"),
        "D_Δt": rms("distance"),
        "Positions": rms("positions"),
        "Flux ratios": rms("fluxes"),
        "Distances": len(found),
        "Their median error": f"{np.median([sd / value for value, sd in found]):.0%}",
    }


def cases(data):
    folder = data / "others" / "quasar_tdlmc"
    words = [folder / "lens-image.fits", folder / "psf.fits", "--pixel-scale", 0.08]
    yield Case("real", folder.name, [*words, "--noise-map", folder / "noise_map.fits"], 1.227)
    folder = data / "others" / "quasar_hdf5"
    yield Case("real", folder.name, sorted(folder.glob("*.h5")), 0.708)


def real_row(out, case):
    result = real_lenses.fit(case._replace(words=[*case.words, "--quasar"]), out)
    theta_E, slope = (result["parameters"][name] for name in ("mass0.theta_E", SLOPE))
    return {
        "Lens": f"`{case.name}`",
        "Known θ_E": case.theta_E,
        "Found": "{value:.3f} ± {sd:.3f}".format(**theta_E),
        "Slope": "{value:.3f} ± {sd:.3f}".format(**slope),
        "χ²_ν": result["chi2_nu"],
        "Grade": result["grade"],
        "CPU (s)": sum(result["seconds"]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, metavar="DATA_FOLDER", help="holds galaxies and others")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--sets", nargs="+", choices=("mocks", "real"), default=("mocks", "real"), metavar="SET")
    add("--seed", type=int, default=2030)
    add("--most", type=int, default=_MOCKS, metavar="N", help="mocks")
    add("--processes", type=int, default=2, metavar="N")
    args = parser.parse_args()
    if missing := [name for name in ("galaxies", "others") if not (args.data / name).is_dir()]:
        parser.error(f"{args.data} does not hold {missing[0]}")
    args.data, args.out, tables = args.data.absolute(), args.out.absolute(), []
    with ProcessPoolExecutor(args.processes) as pool:
        if "real" in args.sets:
            tables.append(Table(list(pool.map(partial(real_row, args.out), cases(args.data)))))
        if "mocks" in args.sets:
            records = list(pool.map(partial(mock_record, args), range(args.most)))
            kinds = {k: [r for r in records if r.get("images") == n] for k, n in _KINDS.items()}
            tables.append(
                Table(
                    [mock_row(k, group) for k, group in {"All": records, **kinds}.items() if group]
                )
            )
    print("\n\n".join(table.markdown() for table in tables))


if __name__ == "__main__":
    main()
