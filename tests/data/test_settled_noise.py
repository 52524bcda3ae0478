"""The noise that a job settles on, against the scatter between repeated draws of one field."""

from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.noise_mocks import TIME, field
from slit_hpc import InputError, job_from_arrays
from slit_hpc.data.inputs import complete_inputs
from slit_hpc.io.jobfile.reader import build_job
from slit_hpc.simulation.suite import make_mock
from tests.archive_files import MASS


@cache
def drawn(drizzle):
    truth = field(2, drizzle, 90, draws=25, flux=3000)
    assert (
        np.median(truth.noise[truth.light > np.percentile(truth.light, 95)]) > 1.5 * truth.sky_noise
    )
    return truth


def table(truth, **keys):
    return {"image": truth.image, "psf": truth.psf, "pixel_scale": truth.pixel_scale, **keys}


def observe(data):
    return job_from_arrays(mass=MASS, **data).observation


def assert_true(truth, noise, where=True):
    ratio = (noise / truth.noise) ** 2
    sky, galaxy = truth.light < np.median(truth.light), truth.light > np.percentile(truth.light, 95)
    ratios = [np.mean(1 / ratio[part & where]) ** -0.5 for part in (sky, galaxy)]
    assert_allclose(ratios, 1, atol=0.08)


@pytest.mark.parametrize(
    ("drizzle", "factor", "cards", "has_weights"),
    [
        ("none", 1, {"BUNIT": "ELECTRONS"}, True),
        ("none", TIME, {"BUNIT": "ELECTRONS/S"}, True),
        ("none", TIME / 3, {"BUNIT": "ADU", "GAIN": 1.0}, False),
        ("native", 1, {"BUNIT": "ELECTRONS/S"}, True),
        ("native", 1, {"BUNIT": "ELECTRONS/S", "EXPTIME": 6 * TIME}, True),
        ("finer", 4.2, {"BUNIT": "MJy/sr"}, False),
    ],
    ids=["rate as counts", "counts as rate", "wrong gain", "drizzled", "tiles summed", "finer"],
)
def test_a_headers_photons_are_checked_and_init_states_what_a_bare_job_finds(
    tmp_path, drizzle, factor, cards, has_weights
):
    truth, path = drawn(drizzle), tmp_path / "image.fits"
    fits.writeto(path, factor * truth.image, fits.Header({"EXPTIME": TIME} | cards))
    weights = {"weight_map": np.full(truth.image.shape, TIME)} if has_weights else {}
    # The ripples are the same in every draw, so the scatter between draws does not hold them.
    data = table(truth, image=str(path), noise_ripples=False, **weights)
    inputs, observation = complete_inputs(data)
    assert_true(truth, observation.noise / factor)
    assert (observation.correlation is None) == (drizzle == "none")
    stated = job_from_arrays(mass=MASS, **inputs.data)
    assert_allclose(stated.observation.noise, observation.noise, rtol=1e-9)
    assert not stated.origin.notes


@pytest.mark.parametrize(("sky", "photons"), [(6, 1), (1, 3), (1, 0)])
def test_the_sky_and_the_photons_of_a_map_are_matched_apart(sky, photons):
    truth = drawn("none")
    per_unit = 1 / TIME  # of variance, in an image of electrons per second
    given = np.sqrt(sky * truth.sky_noise**2 + photons * per_unit * truth.image.clip(0))
    job = job_from_arrays(mass=MASS, **table(truth, noise_map=given))
    assert_true(truth, job.observation.noise)
    assert "data.noise_growth" in job.origin.notes[0]


def test_a_stated_exposure_time_is_spread_as_the_skys_noise_is():
    truth = drawn("native")
    assert_true(
        truth, observe(table(truth, background_rms=truth.sky_noise, exposure_time=TIME)).noise
    )


def test_a_shallow_strip_across_the_galaxy_keeps_its_noise():
    truth = drawn("none")
    strip = np.abs(np.indices(truth.image.shape)[1] - 45) < 8
    deeper = np.where(strip, 1.0, 3.0)
    image = truth.light + (truth.image - truth.light) / np.sqrt(deeper)
    noise = observe(table(truth, image=image, noise_map=truth.sky_noise / np.sqrt(deeper))).noise
    assert_true(truth, noise * np.sqrt(deeper), strip)


@pytest.mark.parametrize("offset", [-3.0, 40.0])
def test_a_constant_in_the_image_changes_nothing(offset):
    truth = drawn("native")
    plain, moved = (observe(table(truth, image=truth.image + c)) for c in (0, offset))
    assert_allclose(moved.noise, plain.noise, rtol=1e-6)
    assert_allclose(moved.correlation, plain.correlation, atol=1e-6)


@pytest.mark.parametrize(
    ("index", "pixels", "snr", "noise"),
    [
        (0, 70, 1500, "independent"),
        (1, 70, 300, "correlated"),
        (34, 32, 4000, "independent"),
        (5, 28, 400, "independent"),
    ],
)
def test_a_true_map_is_left_as_it_is_however_little_sky_shows(index, pixels, snr, noise):
    choices = {"camera": "acs", "theta_e": 0.0135 * pixels, "pixels": pixels, "noise": noise}
    true = make_mock(index, snr=snr, lens_light=bool(index % 2), **choices).job.observation
    data = {"image": true.image, "psf": true.psf, "pixel_scale": 0.05}
    observation = observe({**data, "noise_map": true.noise})
    assert_array_equal(observation.noise, true.noise)
    assert (observation.correlation is None) == (noise == "independent")
    if pixels < 40:
        with pytest.raises(InputError, match="blank sky.*give data.noise_map"):
            observe(data)


def test_each_switch_keeps_its_part_as_given(tmp_path):
    truth = drawn("native")
    flat = np.full(truth.image.shape, 3 * truth.sky_noise)
    data = table(truth, noise_map=flat)
    assert_array_equal(observe({**data, "noise_scale": False}).noise, flat)
    level = observe({**data, "noise_growth": False}).noise
    assert np.ptp(level) == 0
    assert_allclose(level, truth.noise[truth.light < np.median(truth.light)].mean(), rtol=0.08)
    assert observe({**data, "correlation": False}).correlation is None
    for keys in {}, {"noise_scale": "sky"}:
        old = build_job({"format_version": 2, "data": data | keys, "mass": MASS}, tmp_path)
        assert np.ptp(old.observation.noise) == 0 and old.observation.correlation is None
    for bad in -1, True, "sky":
        with pytest.raises(InputError, match="data.noise_growth.*number"):
            observe({**data, "noise_growth": bad})


def test_a_huge_noise_marks_a_bad_pixel():
    truth = drawn("none")
    bad = np.eye(len(truth.image), dtype=bool)
    observation = observe(table(truth, noise_map=np.where(bad, 1e8, truth.noise)))
    assert_array_equal(observation.mask, ~bad)


@pytest.mark.parametrize("mark", [-9999, 1e30])
def test_marks_of_bad_data_under_the_mask_do_not_count_as_light(mark):
    truth = drawn("none")
    good = np.indices(truth.image.shape)[0] > 20
    good[60, 30:34] = False
    observation = observe(table(truth, image=np.where(good, truth.image, mark), mask=good))
    assert_true(truth, observation.noise, good)


def test_drizzlings_ripples_are_counted_once_and_apart_from_the_photons_whatever_the_map():
    truth = drawn("finer")
    generous = np.sqrt(truth.sky_noise**2 + 3 * truth.light.clip(0) / TIME)
    from_map, bare = (observe(table(truth, **keys)).noise for keys in ({"noise_map": generous}, {}))
    galaxy = truth.light > np.percentile(truth.light, 95)
    photons = observe(table(truth, noise_map=generous, noise_ripples=False)).noise
    assert_true(truth, photons)
    assert 1.1 * photons[galaxy].mean() < from_map[galaxy].mean()
    assert from_map[galaxy].mean() == pytest.approx(bare[galaxy].mean(), rel=0.05)
