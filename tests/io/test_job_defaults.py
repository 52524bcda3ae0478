"""A job that omits a key gets what `init` would choose, unless it states an old format."""

import numpy as np
import pytest

from slit_hpc import InputError, job_from_arrays, load_job
from slit_hpc.data.psf.keys import offset_of
from slit_hpc.io.chain_store.job_changes import data_differences, differences, fingerprint
from slit_hpc.io.job_writer import save_job, write_job
from slit_hpc.model.job_tables import Multipoles
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.multipole_terms import multipole_terms
from tests.job_files import IMAGE, MASS, SWITCHES, Folder, gaussian

OLD_BEHAVIOUR = {  # the lines that the changelog gives
    "top": "multipoles = false",
    "model": f'{MASS}[sampler]\nmoves = "mixed"',
}


@pytest.fixture
def folder(tmp_path):
    folder = Folder(tmp_path)
    folder.fits("psf", gaussian(11, 1.2, shift=0.7))
    return folder


def choices(job):
    data = job.observation
    return {
        "multipoles": job.multipoles is not None,
        "psf_error": data.psf_error is not None,
        "blurred first": data.effective_psf is not None,
        "recentred": offset_of(data.psf) < 0.1,
        "guided": job.sampler.moves == "guided",
    }


@pytest.mark.parametrize("top", ["", "format_version = 3"])
def test_omitted_keys_are_on(folder, top):
    assert all(choices(folder.load(top=top, defaults=True)).values())


def test_so_they_are_for_arrays():
    mass = [{"profile": "SIS", "theta_E": 1.0}]
    psf = gaussian(11, 1.2, shift=0.7)
    job = job_from_arrays(IMAGE, psf, mass=mass, pixel_scale=0.1, background_rms=1.0)
    assert all(choices(job).values())


@pytest.mark.parametrize("top", ["format_version = 1", "FORMAT_VERSION = 2"])
def test_an_old_format_means_that_the_switches_are_off(folder, top):
    old, switched = folder.load(top=top, defaults=True), folder.load(**OLD_BEHAVIOUR)
    assert not any(choices(old).values()) and differences(old, switched) == []
    assert all(old.origin.data[key] is False for key in SWITCHES)
    assert folder.load("PSF_Error = true", top=top, defaults=True).observation.psf_error


@pytest.mark.parametrize("top", ["", "format_version = 1"])
def test_a_job_keeps_its_meaning_when_it_is_written_in_todays_format(folder, top):
    job = folder.load(top=top, defaults=True)
    for path in write_job(job, folder.path / "again.toml"), save_job(job, folder.path / "saved"):
        again = load_job(path)
        assert "format_version = 3" in again.text and choices(again) == choices(job)
        assert data_differences(job, again, psf=False) == []
        np.testing.assert_allclose(again.observation.psf, job.observation.psf, atol=1e-12)


def test_an_order_that_the_job_fits_is_not_marginalised_too(folder):
    fitted = f'{MASS}[[mass]]\nprofile = "MULTIPOLE"\nm = 3\na_m = 0.01\nphi_m = 0'
    assert folder.load(model=fitted).multipoles == Multipoles(0, 0.01)
    with pytest.raises(InputError, match="multipoles = 0.01: must be true, false or a table"):
        folder.load(top="multipoles = 0.01")


def test_a_halo_without_theta_e_has_multipoles_of_its_einstein_radius(folder):
    """An NFW halo deflects by alpha_Rs at Rs, so where the two are equal that is its ring."""
    shear = '[[mass]]\nprofile = "SHEAR"\ngamma1 = 0\ngamma2 = 0\n'
    halo = '[[mass]]\nprofile = "NFW"\nRs = 0.8\nalpha_Rs = 0.8\ncenter_x = 0.2\n'
    job = folder.load(model=shear + halo)
    terms = multipole_terms(job, Lens.at(ParameterSpace(job), np.empty(0)))
    assert len(terms) == 4 and terms[0].values["center_x"] == 0.2
    assert terms[0].values["a_cos"] == pytest.approx(0.01 * 0.8 / np.sqrt(2))


def test_a_fingerprint_follows_the_model_and_the_pixels_but_not_the_start(folder):
    job = folder.load()
    assert fingerprint(job.with_values({"mass0.theta_E": 1.2})) == fingerprint(job)
    others = [job.with_parameters({"mass0.e1": 0.2}), folder.load("psf_error = true")]
    folder.fits("image", IMAGE + np.eye(*IMAGE.shape))
    assert len(set(map(fingerprint, (job, *others, folder.load())))) == 4
