"""Noise measured on the sky, against noise of known covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from slit_hpc import InputError, load_job
from slit_hpc.data.noise.correlation import at_lag, positive_definite
from slit_hpc.data.noise.sky import disagreements, measure_sky, observed_sky
from tests.job_files import Folder

SMOOTHING = np.array([[0.3, 0.25, 0], [0.1, 1, 0.1], [0, 0.25, 0.3]])  # no mirror symmetry
SMOOTHING /= np.linalg.norm(SMOOTHING)
CORRELATION = signal.correlate2d(SMOOTHING, SMOOTHING)
SHAPE = (150, 130)
RADIUS = np.hypot(*(np.indices(SHAPE) - np.reshape([75.3, 64.6], (2, 1, 1))))
LIGHT = 20 + 3000 * np.exp(-2 * np.sqrt(RADIUS / 2)) + 30 * np.exp(-(((RADIUS - 35) / 2) ** 2))


def noise(seed, smoothing=SMOOTHING):
    white = np.random.default_rng(seed).normal(size=SHAPE)
    return signal.convolve2d(white, smoothing, "same", "wrap")


def measure(image, sigma=1.0):
    return measure_sky(image, sigma * np.ones(SHAPE), np.ones(SHAPE, bool))


def test_estimate_is_unbiased_beside_a_galaxy_arcs_and_hot_pixels():
    sigma = np.random.default_rng(0).choice([1.0, 1.5], SHAPE)
    light = LIGHT.copy()
    light[5::40, 7::40] += 50
    skies = [measure(light + 0.8 * sigma * noise(seed), sigma) for seed in range(8)]
    assert np.mean([sky.rms for sky in skies]) == pytest.approx(0.8, rel=0.015)
    lags = [(column, row) for row in range(-2, 3) for column in range(-2, 3)]
    mean = np.mean([[at_lag(sky.correlation, *lag) for lag in lags] for sky in skies], axis=0)
    assert_allclose(mean, CORRELATION.ravel(), atol=0.025)


def test_arcs_that_fill_most_of_the_image_are_not_taken_for_noise():
    """A bright ring in a tight cut-out leaves only the corners blank."""
    ring = 200 * np.exp(-0.5 * ((RADIUS - 14) / 3) ** 2)
    image = (ring + noise(0, [[1]]))[48:103, 37:92]
    sky = measure_sky(image, np.ones(image.shape), np.ones(image.shape, bool))
    assert sky.rms == pytest.approx(1, abs=0.1)


def test_padding_and_pixels_with_huge_noise_are_no_sky():
    image, sigma = noise(0, [[1]]), np.ones(SHAPE)
    image[:40], sigma[-40:] = 0, 1e6
    assert measure(image, sigma).rms == pytest.approx(1, abs=0.04)


def test_kernel_grows_with_the_correlation_length():
    profile = np.exp(-0.5 * np.arange(-4, 5) ** 2)
    sky = measure(noise(0, np.outer(profile, profile) / np.sum(profile**2)))
    assert at_lag(sky.correlation, 3, 0) == pytest.approx(np.exp(-9 / 4), abs=0.05)


@pytest.mark.slow
def test_the_noise_of_a_resampled_image_is_not_taken_for_less_correlated():
    tent = np.array([1, 2, 3, 2, 1])
    skies = [measure(20 + noise(seed, np.outer(tent, tent) / 19)) for seed in range(3)]
    assert_allclose([sky.neighbours for sky in skies], 16 / 19, atol=0.025)
    assert np.mean([sky.rms for sky in skies]) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("seed", range(5))
def test_repaired_kernels_give_positive_definite_matrices(seed):
    kernel = np.random.default_rng(seed).uniform(-0.3, 0.9, (5, 5))
    kernel = (kernel + kernel[::-1, ::-1]) / 2
    kernel[2, 2] = 1
    y, x = np.indices((12, 12)).reshape(2, -1)

    def lowest(k):
        return np.linalg.eigvalsh(np.pad(k, 9)[11 + y[:, None] - y, 11 + x[:, None] - x])[0]

    assert lowest(kernel) < 0 < 0.01 < lowest(positive_definite(kernel))
    assert positive_definite(kernel)[2, 2] == 1


def test_disagreements():
    white, drizzled = measure(LIGHT + noise(1, [[1]])), measure(LIGHT + noise(1))
    assert not disagreements(white, None) and not disagreements(drizzled, CORRELATION)
    for sky, assumed in ((drizzled, None), (white, CORRELATION)):
        assert ["correlation" in text for text in disagreements(sky, assumed)] == [True]
    assert "times the job's noise" in disagreements(measure(noise(1, [[1]]), 1.2), None)[0]


@pytest.mark.parametrize(
    "where",
    [
        "",
        'sky_image = "blank.fits"',
        'sky_region = [{ shape = "circle", radius = 4.5, exclude = true }]',
    ],
)
def test_job_takes_its_noise_from_the_sky(tmp_path, where):
    folder = Folder(tmp_path)
    folder.fits("image", LIGHT + 0.7 * noise(2))
    folder.fits("blank", 5 + 0.7 * noise(3)[:100])
    keys = f'correlation = "sky"\nnoise_scale = "sky"\n{where}'
    observation = folder.observe(keys, noise="background_rms = 2\n")
    assert_allclose(observation.noise, 0.7, rtol=0.04)
    assert_allclose(observation.correlation[1:4, 1:4], CORRELATION[1:4, 1:4], atol=0.04)


def test_kernel_from_a_file_or_inline(tmp_path):
    folder = Folder(tmp_path)
    folder.fits("covariance", 0.01 * CORRELATION)
    for value in ('"covariance.fits"', CORRELATION.tolist()):
        assert_allclose(folder.observe(f"correlation = {value}").correlation, CORRELATION)
    job = folder.load("correlation = [[0.55, 1, 0.55]]")
    assert job.observation.correlation[0, 0] < 0.5 and "positive definite" in job.origin.notes[0]


@pytest.mark.parametrize(
    "keys, message",
    [
        ("correlation = [[0.9, 1, 0.9]]", "not positive definite"),
        ("correlation = [[0.1, 1, 0.4]]", "opposite lags"),
        ("correlation = [[1, 0.2, 0]]", "in the middle"),
        ("correlation = [[1, 1], [1, 1]]", "must be odd"),
        (
            'noise_scale = "sky"\nsky_region = [{ shape = "circle", radius = 0.5 }]',
            "400 are needed",
        ),
        ('sky_image = "image.fits"', "applies only with"),
        ('correlation = "sky"\nsky_image = "flat.fits"', "shows no noise"),
    ],
)
def test_bad_correlations(tmp_path, keys, message):
    folder = Folder(tmp_path)
    folder.fits("flat", np.indices((40, 40)).sum(axis=0) / 7)
    with pytest.raises(InputError, match=message):
        folder.load(keys)


@pytest.mark.parametrize("lens", ["paper_single", "paper_group", "slacs_J1250", "slacs_J1630"])
def test_only_the_drizzled_reference_images_disagree(shared, lens):
    sky = observed_sky(load_job(shared / "data" / lens / "job.toml").observation)
    assert len(disagreements(sky, None)) == (2 if lens.startswith("slacs") else 0)
