"""Time slit_hpc beside SLITronomy and PyAutoLens, and print Markdown tables.

Run it from the top of a checkout, on a machine that is doing nothing else.
"""

import argparse
import importlib
import importlib.util
import json
import os
import sys
import time
from pathlib import Path

# Each section is the function of its name in one module.
SECTIONS = {
    "proposal": "proposals",
    "telescope": "proposals",
    "threshold": "proposals",
    "accuracy": "proposals",
    "joint": "proposals",
    "autolens": "proposals",
    "operations": "kernels",
    "kernels": "kernels",
    "sampling": "runs",
    "memory": "runs",
    "startup": "runs",
    "growth": "large",
    "threads": "large",
    "convergence": "runs",
    "elt": "large",
}
SLOW = ("convergence", "elt")
CASES = ("paper_single", "paper_group", "slacs_J1250", "slacs_J1630")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "data",
        type=Path,
        metavar="DATA_FOLDER",
        help=f"holds {', '.join(CASES)}, galaxies and telescope",
    )
    add(
        "--sections",
        type=lambda names: list(SECTIONS) if names == "all" else names.split(","),
        default=[name for name in SECTIONS if name not in SLOW],
        help=f"all, or some of {', '.join(SECTIONS)}, with commas (default: all but the last two)",
    )
    add("--json", type=Path, metavar="FILE", help="add the tables here; other sections are kept")
    add("--cases", nargs="+", choices=CASES, default=CASES, metavar="CASE")
    add("--r-pix", nargs="+", type=int, choices=range(1, 9), default=[2, 3, 4, 5], metavar="R")
    add("--points", type=int, default=24, help="posterior points at which slit_hpc is timed")
    add("--peer-points", type=int, default=3, help="how many of them a peer is timed at")
    add("--largest", type=int, default=1000, help="the last image side of growth, and of threads")
    add("--elt-pixels", type=int, default=2000, help="the side of the E-ELT image")
    add("--autolens", metavar="PYTHON", help="the interpreter of an environment with PyAutoLens")
    args = parser.parse_args()
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if missing := [case for case in args.cases if not (args.data / case / "job.toml").is_file()]:
        parser.error(f"{args.data} does not hold {missing[0]}/job.toml")
    if "telescope" in args.sections and not any(args.data.glob("telescope/lens_*/all.toml")):
        parser.error(f"{args.data} does not hold telescope/lens_*/all.toml")
    if not 1 <= args.peer_points < args.points:
        parser.error("--peer-points must be at least 1, and less than --points")
    if min(args.largest, args.elt_pixels) < 100:
        parser.error("--largest and --elt-pixels must be at least 100")
    if importlib.util.find_spec("slitronomy") is None:
        parser.error("SLITronomy is not installed; run: pip install '.[benchmarks]'")
    try:
        kept = json.loads(args.json.read_text()) if args.json and args.json.exists() else None
        args.kept = {} if kept is None else kept["sections"]
    except (OSError, ValueError, KeyError, TypeError):
        parser.error(f"{args.json} is not an earlier result of this command; name another file")
    return args


def main() -> None:
    args = parse()
    for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "NUMBA"):  # before any of them loads
        os.environ[f"{library}_NUM_THREADS"] = "1"
    from benchmarks.cases import Cases
    from benchmarks.measure import machine
    from slit_hpc.io.atomic import replacing

    cases, results, described = Cases(args), args.kept, machine()
    print(described, end="\n\n")
    for name in args.sections:
        began = time.perf_counter()
        table = getattr(importlib.import_module(f"benchmarks.{SECTIONS[name]}"), name)(cases)
        print(f"### {name}\n\n{table.markdown()}\n", flush=True)
        load = os.getloadavg()[0]
        print(f"{name}: {time.perf_counter() - began:.0f} s, load {load:.1f}", file=sys.stderr)
        results[name] = {"machine": described, "load": load, "note": table.note, "rows": table.rows}
        if args.json:
            with replacing(args.json) as file:
                file.write(
                    json.dumps({"format_version": 1, "sections": results}, indent=1).encode()
                )


if __name__ == "__main__":
    main()
