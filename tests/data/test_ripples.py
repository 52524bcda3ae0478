"""Drizzling's ripples, against the same sky drizzled from so many dithers that it has none."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from slit_hpc import InputError, job_from_arrays
from slit_hpc.data.inputs import complete_inputs
from slit_hpc.data.noise.ripples import measure_ripples
from slit_hpc.io.jobfile.reader import build_job
from slit_hpc.operators.whitening import Whitening
from tests.archive_files import MASS

SIDE, FINE = 110, 4  # the image's pixels; the points along each one's side that hold the sky
Y, X = (np.indices((SIDE * FINE,) * 2) + 0.5) / FINE - SIDE / 2 - 0.2
RADIUS = np.hypot(X, Y)
PSF = np.outer(*2 * [np.exp(-0.5 * (np.arange(-5, 6) / 1.2) ** 2)])
SKY = 30.0  # electrons in the area of one of the image's pixels, in each exposure
FEW = (0.1, 0.3), (0.3, 0.1)  # dithers, in the detector's pixels along a column and a row
MANY = tuple((n / 34, n * 13 / 34 % 1) for n in range(34))


def galaxy(peak):
    return peak / (1 + (X**2 + (Y / 0.7) ** 2) / 9)


def ring(radius, width):
    return np.exp(-0.5 * ((RADIUS - radius) / width) ** 2)


def overlaps(centres, width, cells):
    """The share of each interval that falls between each two neighbouring edges."""
    return np.diff(np.clip((cells[:, None] - centres) / width + 0.5, 0, 1), axis=0)


def drizzled(sky, detector, dithers, rng=None):
    """Expose pixels `detector` times as wide as the image's, and drizzle them in drops of 0.8."""
    image = weight = 0
    for dither in dithers:
        centres = [(np.arange(-1, SIDE / detector + 1) + step) * detector for step in dither]
        rows, columns = (overlaps(c, detector, np.arange(SIDE * FINE + 1) / FINE) for c in centres)
        counts = (rows.T @ sky @ columns + SKY) * detector**2
        counts = rng.poisson(counts) if rng else counts
        rows, columns = (overlaps(c, 0.8 * detector, np.arange(SIDE + 1)) for c in centres)
        image = image + rows @ (counts / detector**2 - SKY) @ columns.T
        weight = weight + np.outer(rows.sum(axis=1), columns.sum(axis=1))
    return (image / weight)[4:-4, 4:-4]


@cache
def rippled(detector, dithers=FEW):
    """A noisy image, its ripples, and its light without them."""
    sky = galaxy(8000) + 150 * ring(25, 2.5)
    light = drizzled(sky, detector, MANY)
    image = drizzled(sky, detector, dithers, np.random.default_rng(1))
    return image, drizzled(sky, detector, dithers) - light, light


def table(image, **keys):
    return {"image": image, "psf": PSF, "pixel_scale": 0.05, **keys}


def observe(data):
    return job_from_arrays(mass=MASS, **data).observation


def ripples_of(image):
    return measure_ripples(image, np.ones(image.shape), np.ones(image.shape, bool))


def chi2_nu(observation, light):
    whitening = Whitening(observation.noise, observation.mask, observation.correlation)
    return np.square(whitening.of_noise(observation.image - light)).sum() / whitening.expected_chi2


@pytest.mark.parametrize("detector", [2.0, 1.6, 2.6])
def test_the_ripples_are_found_and_the_true_light_then_fits(detector):
    image, ripples, light = rippled(detector)
    assert np.var(ripples_of(image) - ripples) < 0.4 * np.var(ripples)
    assert chi2_nu(observe(table(image, noise_ripples=False)), light) > 4
    assert chi2_nu(observe(table(image)), light) == pytest.approx(1, abs=0.2)


def test_a_model_that_lacks_the_ring_still_fits_poorly():
    observation = observe(table(rippled(2.0)[0]))
    assert chi2_nu(observation, drizzled(galaxy(8000), 2.0, MANY)) > 3


def test_init_states_what_a_bare_job_finds_in_any_unit():
    image = rippled(2.0)[0]
    inputs, observation = complete_inputs(table(image))
    assert "drizzling" in inputs.sources["noise_ripples"]
    assert_allclose(observe(inputs.data).noise, observation.noise, rtol=1e-9)
    omitted = {key: value for key, value in inputs.data.items() if key != "noise_ripples"}
    assert_allclose(observe(omitted).noise, observation.noise, rtol=1e-9)
    for unit in 1e-9, 1e9:
        other = complete_inputs(table(unit * (image + 500)))[0]
        assert other.data["noise_ripples"] == pytest.approx(inputs.data["noise_ripples"], rel=0.01)


def test_a_stated_shift_adds_its_product_with_the_slope():
    y, x = np.indices((80, 80))
    data = table(30.0 * x + 40 * y + 1, noise_map=np.full(x.shape, 5.0), noise_scale=False)
    noise = observe({**data, "noise_ripples": 0.24, "correlation": False}).noise
    assert_allclose(noise[45:60, 45:60], 13, rtol=1e-3)


def test_the_switches_and_the_earlier_formats_keep_the_noise_as_given(tmp_path):
    image = rippled(2.0)[0]
    data = table(image, noise_map=np.full(image.shape, 3.0))
    for keys in {"noise_scale": False}, {"noise_scale": 1, "noise_ripples": False}:
        assert_array_equal(observe(data | keys).noise, 3)
    for version in 1, 2:
        document = {"format_version": version, "data": data | {"noise_scale": 1}, "mass": MASS}
        assert_array_equal(build_job(document, tmp_path).observation.noise, 3)
    assert observe(data | {"noise_scale": False, "noise_ripples": "image"}).noise.max() > 30
    for bad in -1, 11, True, "sky", [1]:
        with pytest.raises(InputError, match="data.noise_ripples.*number"):
            observe(data | {"noise_ripples": bad})


def test_bad_pixels_and_cosmic_rays_do_not_hide_the_ripples():
    image, _, light = rippled(2.0)
    hit = np.random.default_rng(2).random(image.shape) < 0.003
    clean = ripples_of(image)
    assert np.vdot(ripples_of(image + 3000 * hit), clean) / np.vdot(clean, clean) > 0.9
    spoilt = image + 3000 * hit
    spoilt[20:30, 60:75], spoilt[:, 40] = np.nan, np.nan
    assert chi2_nu(observe(table(spoilt, mask=~hit)), light) == pytest.approx(1, abs=0.2)


def points(places, width):
    return sum(np.exp(-0.5 * ((X - x) ** 2 + (Y - y) ** 2) / width**2) for x, y in places)


SHARP = {
    "a cusp": lambda rng: 1e5 / (0.2 + RADIUS) ** 1.5,
    "a thin ring": lambda rng: 5e3 * ring(rng.uniform(8, 40), 0.4),
    "a knotty ring": lambda rng: (
        2e3 * ring(20, 1) * np.exp(8 * ndimage.gaussian_filter(rng.normal(size=X.shape), 2))
    ),
    "a quasar": lambda rng: 1e6 * points(rng.uniform(-20, 20, (4, 2)), 0.5),
    "a crowd of stars": lambda rng: 3e3 * points(rng.uniform(-50, 50, (30, 2)), 0.4),
    "a trail along a row": lambda rng: 3e3 * np.exp(-0.5 * ((Y - rng.uniform(-9, 9)) / 0.3) ** 2),
    "a slanting trail": lambda rng: 3e3 * np.exp(-0.5 * ((Y - rng.uniform() * X) / 0.4) ** 2),
    "cosmic rays": lambda rng: 1e5 * (rng.random(X.shape) < 1e-3),
}


@pytest.mark.parametrize("peak", [0, 8000])
@pytest.mark.parametrize("name", SHARP)
def test_sharp_light_is_no_ripple(name, peak):
    rng = np.random.default_rng(3)
    light = (galaxy(peak) + SHARP[name](rng)).reshape(SIDE, FINE, SIDE, FINE).mean(axis=(1, 3))
    assert not ripples_of(rng.poisson(light + SKY).astype(float)).any()


def test_a_well_dithered_image_has_none():
    inputs = complete_inputs(table(rippled(2.0, MANY)[0]))[0]
    assert inputs.data["noise_ripples"] is False
