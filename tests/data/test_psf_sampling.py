"""A PSF's size and orientation, from its header or from the image, against analytic pictures."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from scipy import ndimage

from slit_hpc import job_from_arrays
from slit_hpc.data.doubts import psf_doubts
from slit_hpc.results.grading.diagnostics import diagnostic_findings
from tests.archive_files import MASS, lens, sky_header
from tests.job_files import gaussian
from tests.run_helpers import SOUND

OBSERVATION = lens().job.observation


def used_psf(folder, image_header, psf, psf_header):
    fits.writeto(folder / "image.fits", OBSERVATION.image, image_header)
    fits.writeto(folder / "psf.fits", psf, psf_header)
    files = str(folder / "image.fits"), str(folder / "psf.fits")
    return job_from_arrays(*files, mass=MASS, noise_map=OBSERVATION.noise).observation.psf


def streak(header, angle):
    """A star that is drawn out along this position angle, in degrees east of north."""
    wcs = WCS(header)
    middle, places = wcs.pixel_to_world(15, 15), wcs.pixel_to_world(*np.indices((31, 31))[::-1])
    turn = middle.position_angle(places).rad - np.radians(angle)
    width = np.hypot(np.cos(turn) / 0.25, np.sin(turn) / 0.1)
    light = np.exp(-0.5 * (middle.separation(places).arcsec * width) ** 2)
    return light / light.sum()


@pytest.mark.parametrize(
    ("card", "star_axes", "image_axes"), [("PA_V3", 0, 0), ("ROLL_REF", 25, -70)]
)
def test_a_star_turns_with_the_telescopes_roll(tmp_path, card, star_axes, image_axes):
    star, image = sky_header(star_axes, **{card: 200.0}), sky_header(image_axes, **{card: 235.0})
    turned_psf = used_psf(tmp_path, image, streak(star, 200), star)
    assert_allclose(turned_psf, streak(image, 235), atol=1e-4)


@pytest.mark.parametrize("cards", [{"CRVAL1": 20.0}, {"EXPSTART": 55624.1}, {"TELESCOP": "HST"}])
def test_a_star_of_another_visit_at_an_unknown_roll_stays_on_its_pixels(tmp_path, cards):
    star, image = sky_header(50, **cards), sky_header(10, EXPSTART=55050.7)
    assert_allclose(used_psf(tmp_path, image, streak(star, 0), star), streak(star, 0), atol=1e-9)


@pytest.mark.parametrize(("scale", "planes"), [(0.02, 1), (0.031, 4), (0.06, 1)])
def test_stpsfs_grid_holds_the_pixels_response_once(tmp_path, scale, planes):
    detector, sampling, optics = 0.031, 5, 0.04
    fine = ndimage.uniform_filter(gaussian(21 * sampling, optics / detector * sampling), sampling)
    cards = {"FOV": 21 * detector, "FOVPIXEL": 21, "OVERSAMP": sampling, "DET_SAMP": sampling}
    header = fits.Header({**cards, "DET_YX0": "(0.0, 0.0)", "NUM_PSFS": planes})
    psf = used_psf(tmp_path, sky_header(scale=scale), np.array([25 * fine] * planes), header)
    variance = psf.sum(axis=0) @ ((np.arange(len(psf)) - len(psf) // 2) * scale) ** 2
    assert variance == pytest.approx(optics**2 + max(scale, detector) ** 2 / 12, rel=0.012)


def cusped_galaxy(width):
    """Blurred by a Gaussian of `width` pixels on a grid five times finer, and then binned."""
    radius = np.hypot(*(np.indices((350, 350)) - np.reshape([173.2, 176.9], (2, 1, 1)))) / 5
    fine = ndimage.gaussian_filter(np.exp(-7.67 * (radius / 9) ** 0.25), 5 * width)
    light = fine.reshape(70, 5, 70, 5).sum(axis=(1, 3))
    return np.random.default_rng(3).normal(400 * light / light.max())


@pytest.mark.parametrize(("width", "factor"), [(0.9, 1), (2.2, 1), (0.9, 2), (0.8, 3)])
def test_a_finer_psf_with_no_header_is_noticed_from_the_image(width, factor):
    psf = gaussian(21 * factor + 1 - factor % 2, factor * width)
    data = {"mass": MASS, "pixel_scale": 0.05, "background_rms": 1.0}
    job = job_from_arrays(cusped_galaxy(width), psf, **data)
    stated = job_from_arrays(cusped_galaxy(width), psf, psf_supersampling=factor, **data)
    assert_allclose(job.observation.psf, stated.observation.psf)
    assert len(job.origin.notes) == (factor > 1) and not psf_doubts(job.observation)
    for variant, is_guessed in (job, factor > 1), (stated, False):
        kinds = [finding.kind for finding in diagnostic_findings(variant, np.empty(0), SOUND)]
        assert ("guess" in kinds) == is_guessed
    quasar = {"images": [[1.0, 0.0], [-0.8, 0.0]]}
    assert not job_from_arrays(cusped_galaxy(width), psf, quasar=quasar, **data).origin.guesses
    kept = job_from_arrays(cusped_galaxy(width), psf, psf_supersampling=1, **data).observation
    assert kept.psf.shape == psf.shape and len(psf_doubts(kept)) == (factor > 1)


def test_a_cosmic_ray_beside_the_galaxy_does_not_narrow_a_wide_psf():
    image, psf = cusped_galaxy(2.2), gaussian(21, 2.2)
    image[41:43, 31] += 250
    observation = job_from_arrays(
        image, psf, mass=MASS, pixel_scale=0.05, background_rms=1.0
    ).observation
    assert_allclose(observation.psf, psf, atol=1e-12)
    assert not psf_doubts(observation)
