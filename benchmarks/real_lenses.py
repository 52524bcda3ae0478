"""Real lenses from raw pixels: `init` and `optimize` with no edit, against the published θ_E.

    python -m benchmarks.real_lenses DATA_FOLDER --out DIR

It prints Markdown tables, and draws DIR/contact_SET.png. Finished fits are kept,
so the same command resumes. The fits never see a published value.
"""

import argparse
import csv
import json
import math
import re
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from PIL import Image, ImageDraw

from benchmarks.measure import Table
from benchmarks.real_runs import chain, command, proposal

_SETS = ("slacs", "bands", "not_lenses", "others")
_TIMED = ("slacs_J1250", "slacs_J1630")
_PANELS = (0.075, 0.585, 0.995, 0.93)  # the lower row of `optimize`'s picture, as shares
_TILE, _COLUMNS = (480, 165), 4


class Case(NamedTuple):
    set: str
    name: str
    words: list  # of `init`
    theta_E: float | None  # published
    allowed: float = 0.1


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def cases(data):
    for name in _SETS[:3]:
        folder = data / name
        known = rows_of(folder / "published.csv") if name != "not_lenses" else []
        published = {row["name"]: float(row["theta_E"]) for row in known}
        for row in rows_of(folder / "catalogue.csv"):
            words = [
                folder / row["image"],
                folder / row["psf"],
                "--noise-map",
                folder / row["noise_map"],
            ]
            words += ["--pixel-scale", row["pixel_scale"]] if "pixel_scale" in row else []
            label = "_".join(filter(None, (row["name"], row.get("band"))))
            yield Case(name, label, words, published.get(row["name"]))
    others = data / "others"
    for name, theta_E in ("102018665", 0.82), ("102020532", 1.236), ("group", None):
        (path,) = others.glob(f"euclid/{name}*.fits")
        yield Case("others", f"euclid_{name}", [path], theta_E, 0.05)
    for name, scale, theta_E in (
        ("J0946", 0.05, 1.38),
        ("jwst_ring/F277W", 0.06, 0.78),
        ("jwst_ring/F444W", 0.06, 0.78),
    ):
        image, psf, noise = (
            others / name / f"{part}.fits" for part in ("data", "psf", "noise_map")
        )
        words = [image, psf, "--noise-map", noise, "--pixel-scale", scale]
        yield Case("others", name.replace("/", "_"), words, theta_E, 0.05)
    image, psf, noise = (
        next(others.glob(f"ground/*_g_{part}.fits")) for part in ("sci", "psf", "rms")
    )
    yield Case("others", "ground_g", [image, psf, "--noise-map", noise], 1.22, 0.15)


def fit(case, out):
    folder = out / case.set / case.name
    stored = folder / "result.json"
    if not stored.exists():
        folder.mkdir(parents=True, exist_ok=True)
        steps = [command(folder, "init", *case.words, "--out", folder, "--force")]
        if steps[0][0]:
            steps.append(command(folder, "optimize", folder / "job.toml"))
        results, seconds, memory = zip(*steps, strict=True)
        stored.write_text(
            json.dumps({"fit": results[-1], "seconds": seconds, "memory": max(memory)})
        )
    result = json.loads(stored.read_text())
    found = result["fit"] or {"grade": "failed", "warnings": []}
    theta_E = found["parameters"]["mass0.theta_E"]["value"] if result["fit"] else math.nan
    miss = theta_E / case.theta_E - 1 if case.theta_E else math.nan
    print(f"{case.name:<22}{found['grade']} {theta_E:.3f} {miss:+.3f}", file=sys.stderr, flush=True)
    return {**result, **found, "case": case, "theta_E": theta_E, "miss": miss, "folder": folder}


def grades(results):
    return " / ".join(str(sum(r["grade"] == grade for r in results)) for grade in "ABC")


def summary(name, results):
    right = [r for r in results if abs(r["miss"]) <= r["case"].allowed]
    lenses = name != "not_lenses"
    return {
        "Set": f"`{name}`",
        "Images": len(results),
        "Within 10%": sum(abs(r["miss"]) <= 0.1 for r in results) if lenses else None,
        "Within 5%": sum(abs(r["miss"]) <= 0.05 for r in results) if lenses else None,
        "Right: A / B / C": grades(right) if lenses else None,
        "The rest: A / B / C": grades([r for r in results if r not in right]),
        "Failed": sum(r["fit"] is None for r in results),
        "Median CPU (s)": statistics.median(sum(r["seconds"]) for r in results),
        "Median memory (MB)": statistics.median(r["memory"] for r in results),
    }


def single(result):
    return {
        "Image": result["case"].name,
        "Published θ_E": result["case"].theta_E,
        "Found": result["theta_E"],
        "Grade": result["grade"],
        "First warning": re.split(r"(?<=[\w)])\. ", next(iter(result["warnings"]), ""))[0],
    }


def contact_sheet(results, path):
    """For each image: the data less the galaxy, the lensed light, and the source."""
    (width, height), rows = _TILE, -(-len(results) // _COLUMNS)
    sheet = Image.new("RGB", (_COLUMNS * width, rows * height), "white")
    for index, result in enumerate(results):
        left, top = index % _COLUMNS * width, index // _COLUMNS * height
        if result["fit"]:
            with Image.open(result["folder"] / "job_fit.png") as picture:
                box = [share * side for share, side in zip(_PANELS, picture.size * 2, strict=True)]
                sheet.paste(picture.resize((width - 6, height - 14), box=box), (left, top + 14))
        miss = "" if math.isnan(result["miss"]) else f"{result['miss']:+.1%}"
        colour = "red" if abs(result["miss"]) > result["case"].allowed else "black"
        label = f"{result['case'].name}  {result['grade']}  {result['theta_E']:.2f}  {miss}"
        ImageDraw.Draw(sheet).text((left + 2, top + 1), label, fill=colour)
    sheet.save(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, metavar="DATA_FOLDER", help=f"holds {', '.join(_SETS + _TIMED)}"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--only", default="", metavar="REGEX", help="picks images by SET/NAME")
    parser.add_argument("--processes", type=int, default=2, metavar="N")
    parser.add_argument("--chains", type=int, default=5, metavar="N", help="lenses to sample")
    args = parser.parse_args()
    if missing := [name for name in _SETS + _TIMED if not (args.data / name).is_dir()]:
        parser.error(f"{args.data} does not hold {missing[0]}")
    chosen = [c for c in cases(args.data.absolute()) if re.search(args.only, f"{c.set}/{c.name}")]
    with ThreadPoolExecutor(args.processes) as pool:
        results = list(pool.map(lambda case: fit(case, args.out), chosen))
        sampled = [r for r in results if r["case"].set == "slacs" and r["fit"]][: args.chains]
        chains = list(pool.map(chain, sampled))
    sets = {
        name: members
        for name in _SETS
        if (members := [r for r in results if r["case"].set == name])
    }
    for name, members in sets.items():
        contact_sheet(members, args.out / f"contact_{name}.png")
    print(Table([summary(name, members) for name, members in sets.items()]).markdown(), end="\n\n")
    singles = [
        r for r in results if r["case"].set == "others" or abs(r["miss"]) > r["case"].allowed
    ]
    print(Table([single(result) for result in singles]).markdown(), end="\n\n")
    print(Table(chains).markdown(), end="\n\n", flush=True)
    timed = [name for name in _TIMED if re.search(args.only, name)]
    print(Table([proposal(args.data.absolute(), name, args.out) for name in timed]).markdown())


if __name__ == "__main__":
    main()
