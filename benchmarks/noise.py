"""The noise that `init` settles on, against the scatter between repeated draws of the same field.

    python -m benchmarks.noise [--fields 6] [--side 200]

Each field is saved in four units, with a true header and with misleading ones, and with no map of
its noise, a weight map, a true map, or a map whose sky is wrong. Only `init`'s reading of the files
is run. It prints a Markdown table.
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.measure import Table
from benchmarks.noise_mocks import DRIZZLES, TIME, field
from slit_hpc.data.inputs import complete_inputs

_GAIN = 2.5  # electrons in one ADU

# The factor from electrons per second, the true cards, and cards that mislead.
UNITS = {
    "e-": (TIME, {"BUNIT": "ELECTRONS"}, {"BUNIT": "ELECTRONS/S"}),
    "e-/s": (1, {"BUNIT": "ELECTRONS/S"}, {"BUNIT": "ELECTRONS"}),
    "e-/s, mosaic": (1, {"BUNIT": "ELECTRONS/S"}, {"BUNIT": "ELECTRONS/S", "EXPTIME": 9 * TIME}),
    "ADU": (TIME / _GAIN, {"BUNIT": "ADU", "GAIN": _GAIN}, {"BUNIT": "ADU", "GAIN": 1.0}),
    "MJy/sr": (3.7, {"BUNIT": "MJy/sr"}, {"BUNIT": "ELECTRONS/S"}),
}
MAPS = "none", "weights", "true", "wrong sky"


def settled(mock, folder, factor, cards, kind, offset=0.0):
    """The noise of each pixel that `init` settles on, in electrons per second."""
    path = folder / "image.fits"
    header = fits.Header({"EXPTIME": TIME} | cards)
    fits.writeto(path, factor * (mock.image + offset), header, overwrite=True)
    maps = {
        "none": {},
        "weights": {"weight_map": np.full(mock.image.shape, TIME)},
        "true": {"noise_map": factor * mock.noise},
        "wrong sky": {"noise_map": factor * np.sqrt(mock.noise**2 + mock.sky_noise**2)},
    }
    data = {"image": str(path), "psf": mock.psf, "pixel_scale": mock.pixel_scale, **maps[kind]}
    # Drizzling's ripples are the same in every draw, so the scatter does not hold them.
    return complete_inputs(data | {"noise_ripples": False})[1].noise / factor


def errors(mock, noise):
    """The noise over the truth, less 1: on the faint half of the pixels, and the brightest 5%."""
    sky, galaxy = mock.light < np.median(mock.light), mock.light > np.percentile(mock.light, 95)
    return [np.sqrt(np.mean((noise / mock.noise)[where] ** 2)) - 1 for where in (sky, galaxy)]


def cases(seed):
    """The row, the unit's factor, the cards and the map. Maps that ignore cards take one unit."""
    for index, (factor, true, misleading) in enumerate(UNITS.values()):
        for kind in MAPS[:2]:
            yield (kind, "true"), factor, true, kind
            yield (kind, "misleading"), factor, misleading, kind
        if index == seed % len(UNITS):
            yield from (((kind, "misleading"), factor, misleading, kind) for kind in MAPS[2:])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fields", type=int, default=6, help="for each kind of drizzling")
    parser.add_argument("--side", type=int, default=200, help="in detector pixels of 0.05 arcsec")
    args = parser.parse_args()
    found = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for index, drizzle in enumerate(DRIZZLES):
            for seed in range(100 * index, 100 * index + args.fields):
                mock = field(seed, drizzle, args.side)
                for row, *case in cases(seed):
                    noise = settled(
                        mock, Path(folder), *case, offset=seed % 2 * 20 * mock.sky_noise
                    )
                    found[drizzle, *row].append(errors(mock, noise))
    rows = []
    for (drizzle, kind, header), values in found.items():
        sky, galaxy = 100 * np.abs(values).T
        rows.append(
            {
                "Drizzled": drizzle,
                "Map": kind,
                "Header": header,
                "Images": len(values),
                "Within 10%": int(np.sum(np.maximum(sky, galaxy) < 10)),
                "Sky, worst (%)": sky.max(),
                "Galaxy, rms (%)": np.sqrt(np.mean(galaxy**2)),
                "Galaxy, worst (%)": galaxy.max(),
            }
        )
    print(Table(rows).markdown())


if __name__ == "__main__":
    main()
