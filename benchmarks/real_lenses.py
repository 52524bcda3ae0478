"""Lenses from raw pixels: `init` and `optimize` with no edit, against a reference θ_E.

    python -m benchmarks.real_lenses DATA_FOLDER --out DIR

It prints Markdown tables, and draws DIR/contact_SET.png of the fits and DIR/previews_SET.png of
`init`'s scenes. Finished fits are kept, so the same command resumes and tries failed ones again.
The fits never see a reference. Groups, crowded mocks and all fits with several deflectors are
judged by their effective θ_E. The real lenses of each set alternate between a half on which limits
may be tuned, and a half that is held out.
"""

import argparse
import json
import math
import re
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from PIL import Image, ImageDraw

from benchmarks import real_cases
from benchmarks.measure import Table
from benchmarks.real_cases import CATALOGUED, HALVES
from benchmarks.real_cases import Case as Case
from benchmarks.real_cases import rows_of as rows_of
from benchmarks.real_runs import chain, command, proposal

_SETS = (*CATALOGUED, "others", "crowded")
_TIMED = ("slacs_J1250", "slacs_J1630")
_COLUMNS, _LABEL_HEIGHT = 4, 14
# Each contact sheet's file for a lens, the part of it that is shown as shares, and its tile's size.
_SHEETS = {
    "contact": ("job_fit.png", (0.075, 0.585, 0.995, 0.93), (480, 165)),
    "previews": ("job_preview.png", (0, 0, 1, 1), (480, 275)),
}


def cases(args):
    """The images that the flags choose. A lens's half does not depend on them."""
    is_wanted = re.compile(args.only).search
    for name in args.sets:
        if name == "crowded":
            seeds = range(args.seed, args.seed + args.mocks)
            yield from real_cases.crowded(seeds, args.mock_bands, args.out, is_wanted)
            continue
        for case in (real_cases.others if name == "others" else real_cases.catalogued)(
            args.data / name
        ):
            is_spare = name == "groups" and not (case.theta_E or args.all_groups)
            if is_wanted(f"{name}/{case.name}") and args.half in (None, case.part) and not is_spare:
                yield case


def fit(case, out):
    folder = out / case.set / case.name
    stored = folder / "result.json"
    result = json.loads(stored.read_text()) if stored.exists() else {"fit": None}
    if not result["fit"]:
        folder.mkdir(parents=True, exist_ok=True)
        steps = [command(folder, "init", *case.words, "--out", folder, "--force")]
        if steps[0][0]:
            steps.append(command(folder, "optimize", folder / "job.toml"))
        printed, seconds, memory = zip(*steps, strict=True)
        result = {"init": printed[0], "fit": printed[-1], "seconds": seconds, "memory": max(memory)}
        (draft := stored.with_suffix(".part")).write_text(json.dumps(result))
        draft.replace(stored)
    found = result["fit"] or {"grade": "failed", "warnings": []}
    theta_E = judged_radius(case, found)
    miss = theta_E / case.theta_E - 1 if case.theta_E else math.nan
    print(f"{case.name:<24}{found['grade']} {theta_E:.3f} {miss:+.3f}", file=sys.stderr, flush=True)
    return {**result, **found, "case": case, "theta_E": theta_E, "miss": miss, "folder": folder}


def judged_radius(case, found):
    """The fit's θ_E that is compared with the reference, or NaN if it has none."""
    if case.set in ("groups", "crowded") or found.get("deflectors", 1) > 1:
        return found.get("derived", {}).get("lens.effective_theta_E", {}).get("value", math.nan)
    return found.get("parameters", {}).get("mass0.theta_E", {}).get("value", math.nan)


def is_right(result):
    return abs(result["miss"]) <= result["case"].allowed


def is_wrong(result):
    """A galaxy that is no lens is never right, and a lens with no reference is never wrong."""
    case = result["case"]
    return not is_right(result) and bool(case.theta_E or case.set == "not_lenses")


def _share(part, whole):
    return f"{part} of {whole} ({part / whole:.0%})" if whole else None


def summary(name, results):
    right, wrong = ([r["grade"] for r in filter(test, results)] for test in (is_right, is_wrong))
    grades = [result["grade"] for result in results]
    referenced = sum(bool(result["case"].theta_E) for result in results)
    return {
        "Set": name,
        "Images": len(results),
        "Right": _share(len(right), referenced),
        "Of those, A": _share(right.count("A"), len(right)),
        "Wrong with A": wrong.count("A"),
        "B fits that are right": _share(right.count("B"), (right + wrong).count("B")),
        "Within 5%": sum(abs(r["miss"]) <= 0.05 for r in results) if referenced else None,
        "A / B / C": " / ".join(str(grades.count(grade)) for grade in "ABC"),
        "Failed": grades.count("failed"),
        "Median CPU (s)": statistics.median(sum(r["seconds"]) for r in results),
        "Median memory (MB)": statistics.median(r["memory"] for r in results),
    }


def by_set(results):
    sets = {}
    for result in results:
        sets.setdefault(result["case"].set, []).append(result)
    return sets


def overview(results):
    """A row for each set, and one for them all."""
    rows = [summary(f"`{name}`", members) for name, members in by_set(results).items()]
    return Table(rows + [summary("All", results)] if len(rows) > 1 else rows)


def tables(results):
    """The whole sets, each half of the real lenses, each kind of mock, and the misses, by title."""
    yield "All images", overview(results)
    for half in HALVES:
        yield f"The {half} half", overview([r for r in results if r["case"].part == half])
    mocks = by_set(results).get("crowded", [])
    kinds = dict.fromkeys(result["case"].part for result in mocks)
    rows = [summary(kind, [r for r in mocks if r["case"].part == kind]) for kind in kinds]
    yield "Crowded mocks by kind", Table(rows)
    expected = (r for r in results if not (r["case"].set == "not_lenses" and r["grade"] == "C"))
    singles = (r for r in expected if r["case"].set == "others" or not is_right(r))
    yield "The misses and the single lenses", Table(list(map(single, singles)))


def single(result):
    return {
        "Image": f"{result['case'].set}/{result['case'].name}",
        "Part": result["case"].part,
        "Reference θ_E": result["case"].theta_E,
        "Found": result["theta_E"],
        "Deflectors": result.get("deflectors"),
        "Grade": result["grade"],
        "First warning": re.split(r"(?<=[\w)])\. ", next(iter(result["warnings"]), ""))[0],
    }


def contact_sheet(results, name, shares, tile):
    """A part of each lens's picture of that `name`, under its grade, its θ_E and its miss."""
    (width, height), rows = tile, -(-len(results) // _COLUMNS)
    sheet = Image.new("RGB", (_COLUMNS * width, rows * height), "white")
    for index, result in enumerate(results):
        left, top = index % _COLUMNS * width, index // _COLUMNS * height
        if (path := result["folder"] / name).exists():
            with Image.open(path) as picture:
                box = [share * side for share, side in zip(shares, picture.size * 2, strict=True)]
                part = picture.resize((width - 6, height - _LABEL_HEIGHT), box=box)
                sheet.paste(part, (left, top + _LABEL_HEIGHT))
        miss = "" if math.isnan(result["miss"]) else f"{result['miss']:+.1%}"
        colour = "red" if result["case"].theta_E and not is_right(result) else "black"
        label = f"{result['case'].name}  {result['grade']}  {result['theta_E']:.2f}  {miss}"
        ImageDraw.Draw(sheet).text((left + 2, top + 1), label, fill=colour)
    return sheet


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, metavar="DATA_FOLDER", help="holds a folder for each set of real images")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--sets", nargs="+", choices=_SETS, default=_SETS, metavar="SET", help=", ".join(_SETS))
    add("--only", default="", metavar="REGEX", help="picks images by SET/NAME")
    add("--half", choices=HALVES, help="picks one half of the real lenses")
    add("--all-groups", action="store_true", help="also fit the groups that have no reference")
    add("--mocks", type=int, default=60, metavar="N", help="crowded mocks (default 60)")
    add("--seed", type=int, default=1000, help="of the first mock (default 1000)")
    add("--mock-bands", type=int, choices=(1, 2, 3), default=1, help="the images of each mock")
    add("--processes", type=int, default=2, metavar="N")
    add("--chains", type=int, default=0, metavar="N", help="lenses of slacs to sample")
    add("--timed", action="store_true", help="also race SLITronomy on " + " and ".join(_TIMED))
    args = parser.parse_args()
    needed = [name for name in (*args.sets, *_TIMED * args.timed) if name != "crowded"]
    if missing := [name for name in needed if not (args.data / name).is_dir()]:
        parser.error(f"{args.data} does not hold {missing[0]}")
    try:
        re.compile(args.only)
    except re.error as error:
        parser.error(f"--only {args.only!r} is no regular expression: {error}")
    args.data, args.out, args.sets = (
        args.data.absolute(),
        args.out.absolute(),
        dict.fromkeys(args.sets),
    )
    return args


def main():
    args = arguments()
    if not (chosen := list(cases(args))):
        sys.exit("the flags choose no image; --only is matched against names such as slacs/J0008")
    with ThreadPoolExecutor(args.processes) as pool:
        results = list(pool.map(lambda case: fit(case, args.out), chosen))
        sampled = [r for r in results if r["case"].set == "slacs" and r["fit"]][: args.chains]
        chains = list(pool.map(chain, sampled))
    for name, members in by_set(results).items():
        for kind, layout in _SHEETS.items():
            contact_sheet(members, *layout).save(args.out / f"{kind}_{name}.png")
    for title, table in (*tables(results), ("Chains", Table(chains))):
        if table.rows:
            print(f"{title}:\n\n{table.markdown()}\n", flush=True)
    if args.timed:
        print(Table([proposal(args.data, name, args.out) for name in _TIMED]).markdown())


if __name__ == "__main__":
    main()
