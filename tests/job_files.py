"""A small job on disk, for the tests of the reader to vary."""

import numpy as np
from astropy.io import fits

from slit_hpc import load_job

SHAPE = (24, 32)
IMAGE = np.round(np.random.default_rng(0).normal(1, 1, SHAPE) * 64) / 64  # exact in every format
DATA = 'image = "image.fits"\npsf = "psf.fits"\npixel_scale = 0.1\n'
NOISE = "background_rms = 0.5\nexposure_time = 100\n"
SWITCHES = "psf_effective", "recenter_psf", "psf_error", "noise_scale", "correlation"
MASS = """
[[mass]]
profile = "SIE"
theta_E = { value = 1.0, min = 0.5, max = 1.5 }
e1 = 0.1
e2 = { value = 0.0, min = -0.3, max = 0.3 }
"""


def gaussian(n, sigma, shift=0.0):
    profile = np.exp(-0.5 * ((np.arange(n) - (n - 1) / 2 - shift) / sigma) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


class Folder:
    def __init__(self, path):
        self.path = path
        self.fits("image", IMAGE)
        self.fits("psf", gaussian(9, 1.2))

    def fits(self, name, array, **cards):
        fits.writeto(self.path / f"{name}.fits", array, fits.Header(cards), overwrite=True)

    def write(self, more="", *, data=DATA, noise=NOISE, model=MASS, top="", defaults=False):
        """`more` continues the [data] table. Unless `defaults`, its files are taken as they are."""
        stated = f"{data}{noise}{more}".lower()
        off = "".join(f"{key} = false\n" for key in SWITCHES if key not in stated and not defaults)
        text = f"{top}\n[data]\n{off}{data}{noise}{more}\n{model}"
        (self.path / "job.toml").write_text(text, encoding="utf-8")
        return self.path / "job.toml"

    def load(self, *more, **parts):
        return load_job(self.write(*more, **parts))

    def observe(self, *more, **parts):
        return self.load(*more, **parts).observation


def assert_same(job, other):
    for name in set(vars(job)) - {"images", "path", "text"}:
        assert getattr(job, name) == getattr(other, name), name
    a, b = job.observation, other.observation
    for name in ("image", "noise", "mask", "psf", "correlation"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), name)
    np.testing.assert_array_equal(a.grid.coordinates(), b.grid.coordinates())
