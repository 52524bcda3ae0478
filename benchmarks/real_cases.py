"""The images that `real_lenses` fits, with their reference radii: real ones and crowded mocks."""

import csv
import json
from typing import NamedTuple

from benchmarks.measure import in_fresh_process
from slit_hpc.simulation.choices import CROWDS

HALVES = ("tuning", "held-out")
CATALOGUED = ("slacs", "bands", "distant", "groups", "not_lenses")


class Case(NamedTuple):
    set: str
    name: str
    words: list  # of `init`
    theta_E: float | None  # the reference
    allowed: float = 0.1
    part: str = ""  # a real lens's half, or a mock's kind of crowd


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def halves(names):
    """Each lens's half. They alternate in the order of the lenses' names."""
    return {name: HALVES[index % 2] for index, name in enumerate(sorted(set(names)))}


def catalogued(folder):
    """A set's images. Lenses with a reference are halved apart from those without one."""
    known = rows_of(folder / "published.csv") if folder.name != "not_lenses" else []
    published = {row["name"]: float(row["theta_E"]) for row in known if row["theta_E"]}
    rows = rows_of(folder / "catalogue.csv")
    half = halves(published) | halves(row["name"] for row in rows if row["name"] not in published)
    for row in rows:
        words = [
            folder / row["image"],
            folder / row["psf"],
            "--noise-map",
            folder / row["noise_map"],
        ]
        words += ["--pixel-scale", row["pixel_scale"]] if "pixel_scale" in row else []
        label = "_".join(filter(None, (row["name"], row.get("band"))))
        yield Case(folder.name, label, words, published.get(row["name"]), part=half[row["name"]])


def others(folder):
    """Single lenses from several telescopes."""
    found = []  # each image's lens, its band, the words of `init`, the reference and its tolerance
    for name, theta_E in ("102018665", 0.82), ("102020532", 1.236), ("group", None):
        (path,) = folder.glob(f"euclid/{name}*.fits")
        found.append((f"euclid_{name}", "", [path], theta_E, 0.05))
    for lens, band, scale, theta_E in (
        ("J0946", "", 0.05, 1.38),
        ("jwst_ring", "F277W", 0.06, 0.78),
        ("jwst_ring", "F444W", 0.06, 0.78),
    ):
        image, psf, noise = (
            folder / lens / band / f"{k}.fits" for k in ("data", "psf", "noise_map")
        )
        found.append(
            (lens, band, [image, psf, "--noise-map", noise, "--pixel-scale", scale], theta_E, 0.05)
        )
    image, psf, noise = (next(folder.glob(f"ground/*_g_{k}.fits")) for k in ("sci", "psf", "rms"))
    found.append(("ground", "g", [image, psf, "--noise-map", noise], 1.22, 0.15))
    half = halves(lens for lens, *_ in found)
    for lens, band, *rest in found:
        yield Case("others", f"{lens}_{band}".rstrip("_"), *rest, half[lens])


def crowded(seeds, bands, out, is_wanted):
    """The mocks whose "crowded/NAME" is wanted. Those that `out` lacks are made."""
    suffix = f"_{bands}bands" * (bands > 1)
    names = {seed: f"{seed}_{CROWDS[seed % len(CROWDS)]}{suffix}" for seed in seeds}
    folders = {
        s: out / "crowded" / n / "raw" for s, n in names.items() if is_wanted(f"crowded/{n}")
    }
    if missing := {s: f for s, f in folders.items() if not (f / "truth.json").exists()}:
        in_fresh_process(_simulate, missing, bands)  # as each fit's peak memory includes ours
    for seed, folder in folders.items():
        truth, words = json.loads((folder / "truth.json").read_text()), []
        for index, band in enumerate(truth["traits"]["bands"].split()):
            prefix = f"{band}_" * bool(index)
            image, psf, noise = (folder / f"{prefix}{k}.fits" for k in ("image", "psf", "noise"))
            words += (
                ["--band", band, image, psf, noise]
                if bands > 1
                else [image, psf, "--noise-map", noise]
            )
        yield Case(
            "crowded", names[seed], words, truth["effective_theta_E"], part=truth["traits"]["crowd"]
        )


def _simulate(folders, bands):
    from slit_hpc import simulate_lens

    for seed, folder in folders.items():
        simulate_lens(folder, seed=seed, crowded=True, bands=bands)
