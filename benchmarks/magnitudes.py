"""How well `lens.magnitude` and its error hold, on mocks and on real lenses.

    python -m benchmarks.magnitudes --seed 1
    python -m benchmarks.magnitudes --real DATA_FOLDER

It prints the rms z of the magnitudes. Each image goes through `init` and one solve at the job's own
lens. With --steps, a mock is sampled instead, and its magnitude is read from the stored chain.
"""

import argparse
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.magnitude_mocks import ZERO_POINT, galaxy_mock
from slit_hpc import load_job, reconstruct_source, sample_posterior
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.results.photometry import lens_flux_draws, magnitude

_R_PIX = 2
_SLACS_PIXEL, _CROP = 0.05, 0.55  # arcseconds; and the share of its side that a cut-out keeps


def starter_job(files, pixel_scale, out):
    words = [files / "image.fits", files / "psf.fits", "--noise-map", files / "noise.fits"]
    words += ["--pixel-scale", pixel_scale, "--zero-point", ZERO_POINT, "--out", out]
    command = [sys.executable, "-m", "slit_hpc", "init", *map(str, words)]
    subprocess.run(command, check=True, capture_output=True)
    return load_job(out / "job.toml")


def measured(job, *observations):
    """The magnitude and its error in each version of the job's image."""
    space, fit = ParameterSpace(job), reconstruct_source(job, _R_PIX)
    values = space.values(space.start, "data0")
    draws = (magnitude(lens_flux_draws(o, values, fit), ZERO_POINT) for o in observations)
    return [(magnitudes.mean(), magnitudes.std()) for magnitudes in draws]


def of_mock(index, args, folder):
    """Its name, the miss and the error."""
    mock = galaxy_mock(index, args.seed, args.sides)
    for name in "image", "noise", "psf":
        fits.writeto(folder / f"{name}.fits", getattr(mock, name))
    job = starter_job(folder, mock.pixel_scale, folder / "job")
    if args.steps:
        results = sample_posterior(job, folder / "run", r_pix=_R_PIX, steps=args.steps)
        (row,) = results.lens_magnitudes.values()
        mean, sd = row.mean, row.sd
    else:
        ((mean, sd),) = measured(job, job.observation)
    return f"{index}: {mock.kind}, {mock.side:.1f} radii across", mean - mock.magnitude, sd


def of_real(files, args, folder):
    """The same for the middle of a real image, against the whole of it."""
    whole = (job := starter_job(files, _SLACS_PIXEL, folder / "job")).observation
    offsets = np.indices(whole.image.shape) / (len(whole.image) - 1) - 0.5
    kept = np.abs(offsets).max(axis=0) < _CROP / 2
    middle = replace(whole, image=whole.image * kept, mask=whole.mask & kept)
    (first, first_sd), (second, second_sd) = measured(job, whole, middle)
    return (
        f"{files.name}: {first:.2f} +- {first_sd:.2f}",
        second - first,
        np.hypot(first_sd, second_sd),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1)
    add("--mocks", type=int, default=20, metavar="N")
    add("--sides", type=float, nargs=2, default=(2, 10), help="of cut-outs, in half-light radii")
    add("--steps", type=int, metavar="N", help="sample each mock for so many steps")
    add("--real", type=Path, metavar="DATA_FOLDER", help="holds slacs")
    args, rows = parser.parse_args(), []
    cases = sorted(p for p in (args.real / "slacs").iterdir() if p.is_dir()) if args.real else None
    for case in cases or range(args.mocks):
        with tempfile.TemporaryDirectory() as folder:
            name, miss, sd = (of_real if cases else of_mock)(case, args, Path(folder))
        print(f"{name:<42}miss {miss:+.3f}  error {sd:.3f}  z {miss / sd:+.1f}", flush=True)
        rows.append((miss / sd, sd))
    z, errors = np.transpose(rows)
    print(
        f"rms z {np.sqrt(np.mean(z**2)):.2f}, mean z {z.mean():+.2f}, within one error "
        f"{np.mean(np.abs(z) < 1):.0%}, median error {np.median(errors):.3f}"
    )


if __name__ == "__main__":
    main()
