"""The keys for the PSF's error and the multipoles."""

from dataclasses import asdict

import numpy as np
import pytest
from numpy.testing import assert_allclose

from slit_hpc import InputError, load_job
from slit_hpc.io.chain_store.chain_file import read_chain
from slit_hpc.io.chain_store.job_changes import differences
from slit_hpc.io.job_writer import save_job
from slit_hpc.model.job_tables import Multipoles
from slit_hpc.profiles.psf_modes import psf_modes
from tests.job_files import MASS, Folder, gaussian
from tests.run_helpers import toy_chain


@pytest.fixture
def folder(tmp_path):
    folder = Folder(tmp_path)
    folder.fits("stars", np.array([50 * gaussian(9, 1.1), 9 * gaussian(9, 1.3, shift=0.3)]))
    folder.fits("variance", (0.05 * gaussian(5, 1.2)) ** 2)
    return folder


def test_a_job_that_turns_both_off_has_neither(folder):
    job = folder.load(top="multipoles = false")
    assert job.multipoles is None and job.observation.psf_error is None
    job = folder.load("psf_error = true", model=MASS + "[multipoles]")
    assert job.multipoles == Multipoles(0.01, 0.01) and len(psf_modes(job.observation)) == 4


def test_stars_are_centred_and_give_their_scatter_about_the_psf(folder):
    observation = folder.observe('psf_stars = "stars.fits"')
    expected = np.array([gaussian(9, 1.1), gaussian(9, 1.3)]) - observation.psf
    assert_allclose(
        psf_modes(observation), expected / np.sqrt(2), atol=0.1 * np.abs(expected).max()
    )


def test_a_variance_map_gives_each_pixel_its_error(folder):
    modes = psf_modes(folder.observe('psf_variance = "variance.fits"'))
    rms = np.sqrt(np.square(modes).sum(axis=0))
    assert_allclose(rms[2:7, 2:7], 0.05 * gaussian(5, 1.2), rtol=0.1)


def test_they_survive_a_saved_job_and_a_chain_and_their_change_is_named(folder):
    keys = 'psf_error = { width = 0.1 }\npsf_stars = "stars.fits"\npsf_variance = "variance.fits"'
    job = folder.load(f"{keys}\npsf_effective = true", model=MASS + "[multipoles]\nrms_m3 = 0")
    saved = load_job(save_job(job, folder.path / "saved"))
    for other in saved, read_chain(toy_chain(folder.path, job=job, steps=2).path).job:
        assert differences(job, other) == []
        assert asdict(other.multipoles) == {"rms_m3": 0, "rms_m4": 0.01}
    changes = " ".join(
        differences(job, folder.load("psf_effective = true", top="multipoles = false"))
    )
    assert "PSF's error" in changes and "multipoles.rms_m4" in changes


@pytest.mark.parametrize(
    "data, table, words",
    [
        ("psf_error = 5", "", "data.psf_error.*true, false or a table"),
        ("psf_error = { width = 5 }", "", "psf_error.width.*0.3"),
        ("psf_error = { fwhm = 0.1 }", "", "fwhm"),
        ('psf_stars = "image.fits"', "", "psf_stars.*star 1 is unlike the PSF"),
        ('psf_variance = "image.fits"', "", "psf_variance.*not negative"),
        ('psf_variance = "psf.fits"', "", "psf_variance.*exceeds the PSF's peak"),
        ("", "[multipoles]\nrms_m4 = 1", "multipoles.rms_m4.*0.1"),
    ],
)
def test_bad_values_are_named(folder, data, table, words):
    with pytest.raises(InputError, match=words):
        folder.load(data, model=MASS + table)
