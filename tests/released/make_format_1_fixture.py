"""How tests/released/format_1 was written, by the release at commit 5b80f66. The files must stay.

Run it with that release on the path: any later code would write what it is meant to be tested on.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

import slit_hpc
from slit_hpc.io.job_writer import save_job
from slit_hpc.simulation.suite import make_mock

HERE = Path(__file__).parent / "format_1"
SMALL = {"camera": "ir", "theta_e": 0.7, "pixels": 28, "lens": "SIE", "configuration": "quad"}
FREE = ("mass0.theta_E", "mass0.e1", "lens_light0.R_sersic", "point_source0.ra_image")
STEPS, MORE = 9, 3  # the ninth step follows the first tuning of the moves

STARLETS = '[[lens_light]]\nprofile = "STARLETS"\nn_scales = 4\n'
GAUSSIANS = """[[lens_light]]
profile = "MULTI_GAUSSIAN_ELLIPSE"
n_gaussians = 6
sigma_min = 0.03
sigma_max = 1.2
e1 = { tie = "mass0.e1" }
e2 = 0.0
[[lens_light]]
profile = "UNIFORM"
"""
SERSIC = """[[source_light]]
profile = "SERSIC"
R_sersic = { value = 0.15, min = 0.02, max = 0.6, prior = "log_uniform" }
n_sersic = 1.0
center_x = { value = 0.0, sd = 0.2 }
center_y = { value = 0.0, min = -0.3, max = 0.3 }
[[source_light]]
profile = "SHAPELETS"
n_max = 3
beta = 0.12
"""
THRESHOLD = {"solver": "threshold", "iterations": 8}

# The mock's choices, the job's [source] settings, and tables that replace its lens light.
CASES = {
    "reweighted": ({}, {}, ""),
    "threshold": ({}, THRESHOLD, ""),
    "analytic": ({"source": "smooth"}, {}, SERSIC),
    "sersic_light": ({"lens_light": True}, {}, ""),
    "gaussian_light": ({"lens_light": True}, {}, GAUSSIANS),
    "starlet_light": ({"lens_light": True}, {}, STARLETS),
    "threshold_starlet_light": ({"lens_light": True}, THRESHOLD, STARLETS),
    "source_position": ({"quasar": "SOURCE_POSITION"}, {}, ""),
    "lensed_position": ({"quasar": "LENSED_POSITION"}, {}, ""),
    "correlated": ({"noise": "correlated"}, {}, ""),
    "resampled_noise": ({"noise": "correlated"}, {}, ""),
    "supersampled_psf": ({}, {}, ""),
    "weight_map": ({}, {}, ""),
}


def write_job(name, folder):
    choices, settings, tables = CASES[name]
    mock = make_mock(0, **{**SMALL, "snr": 120.0, **choices})
    job = mock.job.with_parameters(
        {k: v for k, v in mock.truth.parameters.items() if k not in FREE}
    )
    job = replace(
        job,
        lens_light=() if tables else job.lens_light,
        source=replace(job.source, r_pix=(2,), **settings),
        sampler=replace(job.sampler, walkers=10),
    )
    if name == "resampled_noise":  # which has no power at the highest frequencies
        line = np.array([1, 4, 6, 4, 1]) / 6
        job = replace(job, observation=replace(job.observation, correlation=np.outer(line, line)))
    path, seen = save_job(job, folder), job.observation
    text = path.read_text() + tables
    if name == "supersampled_psf":
        fine = ndimage.zoom(seen.psf[6:-6, 6:-6], 3, grid_mode=True, mode="nearest")
        fits.writeto(folder / "psf.fits", fine.astype("f4"), overwrite=True)
        text = text.replace("[data]", "[data]\npsf_supersampling = 3")
    if name == "weight_map":
        weight = np.full(seen.noise.shape, 0.05**-2, "f4")
        weight[3, 14] = 0
        fits.writeto(folder / "weight.fits", weight)
        (folder / "noise.fits").unlink()
        keys = 'weight_map = "weight.fits"\nexposure_time = 2000'
        text = text.replace('noise_map = "noise.fits"', keys)
    path.write_text(text)
    return path


def write_case(name, scratch):
    folder = scratch / name
    job = slit_hpc.load_job(write_job(name, folder))
    results = slit_hpc.sample_posterior(job, folder, steps=STEPS)
    expected = {
        "means": results.samples.mean(axis=0).tolist(),
        "chi2_nu": results.best_fit.chi2_nu,
    }
    if name == "reweighted":
        command = [sys.executable, "-m", "slit_hpc"]
        subprocess.run([*command, "combine", folder], check=True)
        picture = ["--out", folder / "reconstruction.fits"]
        subprocess.run([*command, "reconstruct", folder / "job.toml", *picture], check=True)
    shutil.copytree(folder, HERE / name)
    chain = slit_hpc.sample_posterior(job, folder, steps=STEPS + MORE).run.parts[0].chain
    expected["resumed"] = chain.samples[-1].tolist()
    (HERE / name / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="lenses") as scratch:
        for case in CASES:
            write_case(case, Path(scratch))
