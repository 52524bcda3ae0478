"""The scan for subhaloes: its false alarms, its limits and its masses, and real lenses.

    python -m benchmarks.scan DATA_FOLDER --out DIR

It prints Markdown tables. Finished scans are kept, so the same command resumes.
"""

import argparse
import json
import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from benchmarks.error_bars import galaxies_of
from benchmarks.measure import Table
from benchmarks.real_lenses import rows_of
from benchmarks.real_runs import command
from benchmarks.survey_mocks import write_mock

_SETS = ("smooth", "injected", "free_form", "real")
_LENSES = 5
_MATCH_RADIUS = 0.2  # in arcseconds; a subhalo this near to the truth counts as found
_CLEAR_MASS = 3  # a mass in units of the limit, which has about 10σ under frozen weights
_ON_ARCS_FACTOR = 4  # a place is on the arcs if its limit is under this many times the map's least


def scanned(folder, prepare, rate=0.01, *flags):
    """The scan's summary, with its cost. `prepare` gives the arguments of `init`."""
    if not (stored := folder / f"result{rate}{''.join(flags)}.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / "job.toml").exists():
            command(folder, "init", *prepare(), "--free-slope", "--out", folder)
        words = folder / "job.toml", "--out", folder / "scan", "--false-alarm", rate
        summary, seconds, memory = command(folder, "scan", *words, *flags)
        if summary:  # as a scan at another rate would replace its maps
            shutil.copy(Path(summary["picture"]).with_suffix(".fits"), stored.with_suffix(".fits"))
        stored.write_text(json.dumps(summary and summary | {"seconds": seconds, "memory": memory}))
    return json.loads(stored.read_text())


def mock(args, folder, lens, exposure, clump=None, slope=None):
    row, _ = write_mock(lens, args.seed, galaxies_of(args), folder, exposure, clump, slope)
    image, psf, noise = (folder / row[key] for key in ("image", "psf", "noise_map"))
    flags = "--pixel-scale", row["pixel_scale"], "--psf-supersampling", row["psf_supersampling"]
    return image, psf, "--noise-map", noise, *flags


def smooth(args, index, rate=0.1, *flags):
    folder, (exposure, lens) = args.out / "smooth" / str(index), divmod(index, _LENSES)
    return scanned(folder, partial(mock, args, folder, lens, exposure), rate, *flags)


def with_clump(args, factor, index, *flags):
    """Scan a mock with a subhalo at a random place on its arcs, of `factor` times the limit there.

    Returns the scan's summary, the place and the mass.
    """
    lens, folder = index % _LENSES, args.out / f"injected{factor}" / str(index)
    host = smooth(args, lens, 0.01)["theta_host"]
    limit, header = fits.getdata(args.out / f"smooth/{lens}/result0.01.fits", "LIMIT", header=True)
    rng = np.random.default_rng([args.seed, index])
    row, column = rng.choice(np.argwhere(limit < _ON_ARCS_FACTOR * np.nanmin(limit)))
    x, y = map(float, WCS(header).wcs_pix2world(*(rng.uniform(-0.5, 0.5, 2) + (column, row)), 0))
    mass = factor * float(limit[row, column])  # over the Einstein mass: b r_t / θ_E²
    b = host * mass ** (2 / 3)
    core, cut = 1e-5, math.sqrt(b * host)
    clump = {"sigma0": b / (2 * core), "Ra": core, "Rs": cut, "center_x": x, "center_y": y}
    summary = scanned(folder, partial(mock, args, folder, lens, 1000 + index, clump), 0.01, *flags)
    return summary, (x, y), mass


def injected(args, factor, index):
    summary, place, mass = with_clump(args, factor, index)
    apart = [math.dist(place, (subhalo["x"], subhalo["y"])) for subhalo in summary["detections"]]
    near = [
        subhalo
        for subhalo, r in zip(summary["detections"], apart, strict=True)
        if r < _MATCH_RADIUS
    ]
    return (near[0]["mass"] - mass) / near[0]["mass_sd"] if near else None, len(apart) > len(near)


def smooth_row(args, pool):
    runs = list(pool.map(partial(smooth, args), range(args.smooth)))
    chances = [run["detections"][0]["false_alarm"] for run in runs if run["detections"]]
    quiet = [run for run in runs if not run["detections"]]
    return {
        "Smooth mocks": len(runs),
        "Of grade A": sum(run["grade"] == "A" for run in runs),
        "With a detection at 10%": len(chances),
        "At 1%": sum(chance < 0.01 for chance in chances),
        "Median CPU with none (s)": np.median([run["seconds"] for run in quiet]),
        "Most CPU (s)": max(run["seconds"] for run in runs),
        "Most memory (MB)": max(run["memory"] for run in runs),
    }


def injected_rows(args, pool):
    list(pool.map(partial(smooth, args, rate=0.01), range(_LENSES)))
    for factor in 1, 2:
        runs = list(pool.map(partial(injected, args, factor), range(args.injected)))
        z = np.array([pull for pull, _ in runs if pull is not None])
        yield {
            "Mass over the limit": factor,
            "Subhaloes": len(runs),
            "Found": z.size,
            "With a detection elsewhere": sum(other for _, other in runs),
            "Mean z of the mass": z.mean(),
            "Its rms z": np.sqrt(np.mean(z**2)),
        }


def free_form_peak(args, index):
    """The significance of a subhalo under its own profile, and how far off the free map peaks."""
    with_profile, place, _ = with_clump(args, _CLEAR_MASS, index)
    summary, _, _ = with_clump(args, _CLEAR_MASS, index, "--free-form")
    path = Path(summary["picture"]).with_suffix(".fits")
    pixels, header = fits.getdata(path, "CONVERGENCE", header=True)
    peak = WCS(header).wcs_pix2world(*np.unravel_index(pixels.argmax(), pixels.shape)[::-1], 0)
    return with_profile["highest"], math.dist(place, map(float, peak)) if pixels.any() else math.inf


def free_form_rows(args, pool):
    list(pool.map(partial(smooth, args, rate=0.01), range(_LENSES)))
    quiet = list(pool.map(lambda i: smooth(args, i, 0.01, "--free-form"), range(args.free_form)))
    heights, apart = zip(
        *pool.map(partial(free_form_peak, args), range(args.free_form)), strict=True
    )
    yield {
        "Mocks of each kind": args.free_form,
        "Smooth ones with no feature": sum(not run["detections"] for run in quiet),
        "The subhaloes' significance": " ".join(f"{value:.1f}" for value in heights),
        "The map's peak from each (arcsec)": " ".join(f"{value:.2f}" for value in apart),
    }


def real_rows(args, pool):
    j0946, slacs = args.data / "others" / "J0946", args.data / "slacs"
    files = [j0946 / f"{part}.fits" for part in ("data", "psf", "noise_map")]
    lenses = {"J0946": (*files, "--z-lens", 0.222, "--z-source", 0.609)}
    for row in rows_of(slacs / "catalogue.csv")[: args.slacs]:
        lenses[row["name"]] = tuple(slacs / row[key] for key in ("image", "psf", "noise_map"))

    def scan(name):
        image, psf, *rest = lenses[name]
        words = image, psf, "--pixel-scale", 0.05, "--noise-map", *rest
        return scanned(args.out / "real" / name, lambda: words)

    form = "{significance:.1f}σ at ({x:.2f}, {y:.2f}): {mass:.1e} ± {mass_sd:.0e}"
    for name, run in zip(lenses, pool.map(scan, lenses), strict=True):
        detections = "; ".join(form.format(**hit) for hit in run["detections"]) if run else "failed"
        yield {"Lens": name, "Grade": run and run["grade"], "Detections": detections}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, metavar="DATA_FOLDER", help="holds galaxies, slacs and others")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--sets", nargs="+", choices=_SETS, default=_SETS, metavar="SET", help=", ".join(_SETS))
    add("--smooth", type=int, default=100, metavar="N", help="mocks of five lenses")
    add("--injected", type=int, default=40, metavar="N", help="subhaloes of each mass")
    add("--free-form", type=int, default=10, metavar="N", help="mocks with and without one")
    add("--slacs", type=int, metavar="N", help="only the first so many")
    add("--seed", type=int, default=1)
    add("--processes", type=int, default=2, metavar="N")
    args = parser.parse_args()
    args.data, args.out = args.data.absolute(), args.out.absolute()
    sets = {"smooth": lambda *a: [smooth_row(*a)], "injected": injected_rows, "real": real_rows}
    sets["free_form"] = free_form_rows
    with ThreadPoolExecutor(args.processes) as pool:
        for name in args.sets:
            print(f"{Table(list(sets[name](args, pool))).markdown()}\n", flush=True)


if __name__ == "__main__":
    main()
