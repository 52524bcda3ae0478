"""How tests/released/format_2 was written, by the release at commit b197a96. The files must stay.

Run it with that release's checkout on the path: any later code would write what it is meant to be
tested on. Each expected.json holds what that release made of the folder beside it.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import slit_hpc
from slit_hpc.io.job_writer import save_job
from slit_hpc.model.job_tables import Multipoles
from slit_hpc.model.quasar import TimeDelays
from tests.band_helpers import lens_mock, quasar_mock, two_bands

HERE = Path(__file__).parent / "format_2"
LENS = "--pixels 44 --theta-e 0.9 --snr 250 --source smooth --lens-light"
IMAGE = "raw/image.fits raw/psf.fits --noise-map raw/noise.fits --pixel-scale 0.08"
CATALOGUE = """name,image,psf,noise_map,pixel_scale,z_lens,z_source
first,raw/image.fits,raw/psf.fits,raw/noise.fits,0.08,0.3,1.5
absent,raw/absent.fits,raw/psf.fits,raw/noise.fits,0.08,0.3,1.5
"""


def run(words, folder):
    command = [sys.executable, "-m", "slit_hpc", *words.split(), "--json"]
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=False)
    return json.loads(done.stdout)


def sample(folder, walkers):
    run(f"sample job.toml --out . --steps 10 --walkers {walkers}", folder)
    run("reconstruct job.toml --r-pix 2 --out reconstruction.fits", folder)
    expected = {"combine": run("combine .", folder)}
    results = slit_hpc.load_results(folder, draws=4)
    expected["chi2_nu"] = [fit.chi2_nu for fit in results.best_fit.each]
    expected["rows"] = {row.name: [row.mean, row.sd] for row in results.rows}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def one_band(folder):
    """It also holds a scan, a free-form map and an evidence."""
    job = replace(lens_mock().job, redshifts=(0.3, 1.5))
    save_job(replace(job, source=replace(job.source, r_pix=(2, 3))), folder)
    sample(folder, 8)
    run("scan job.toml --r-pix 2 --out scan", folder)
    run("scan job.toml --r-pix 2 --out scan --free-form", folder)
    rounder = (folder / "job.toml").read_text().replace("e2 = ", "e2 = 0.0  # was ")
    (folder / "rounder.toml").write_text(rounder)
    run("evidence job.toml rounder.toml --r-pix 2 --out evidence", folder)


def bands(folder):
    job = two_bands().with_values({"data1.offset_x": 0.1, "data1.offset_y": -0.06})
    own = [replace(b, origin=replace(b.origin, zero_point=25.0)) for b in job.bands.values()]
    job = replace(job.with_bands(own), search=lens_mock().job.search, multipoles=Multipoles())
    save_job(job, folder)
    sample(folder, 12)


def quasar(folder):
    job = quasar_mock()[0].job
    save_job(job, folder)
    predicted = run("optimize job.toml --picture ../quasar.png", folder)["quasar"]
    days = [round(predicted[f"quasar_{k}.predicted_delay"]["value"], 2) for k in "BCD"]
    covariance = [[0.04 * (i == j) for j in range(3)] for i in range(3)]
    delays = TimeDelays("A", (*"BCD",), (*days,), tuple(map(tuple, covariance)))
    save_job(replace(job, time_delays=delays), folder, overwrite=True)
    sample(folder, 8)


def raw_image(folder):
    run(f"simulate {LENS} --out raw", folder)
    for name in "job.toml", "truth.fits", "truth.json", "psf_effective.fits", "mask.fits":
        (folder / "raw" / name).unlink(missing_ok=True)


def starter(folder):
    raw_image(folder)
    run(f"init {IMAGE} --zero-point 25 --z-lens 0.3 --z-source 1.5", folder)
    job = folder / "job.toml"
    job.write_text(job.read_text().replace("r_pix = [2, 3]", "r_pix = [2]"))
    (folder / "job_preview.png").unlink()
    sample(folder, 16)


def survey(folder):
    raw_image(folder)
    (folder / "lenses.csv").write_text(CATALOGUE)
    run("survey lenses.csv --out quick --quick --r-pix 2 --free-slope", folder)
    run("survey lenses.csv --out chains --r-pix 2", folder)


def calibration(folder):
    run("calibrate --mocks 2 --r-pix 2 --pixels 32 --theta-e 0.7 --camera ir --out .", folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="lenses") as scratch:
        for case in one_band, bands, quasar, starter, survey, calibration:
            (folder := Path(scratch, case.__name__)).mkdir()
            case(folder)
            shutil.copytree(folder, HERE / case.__name__, ignore=shutil.ignore_patterns(".*"))
