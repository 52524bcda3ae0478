"""Pixels that hold no data: zeros that fill a gap, and the part of a cut-out beyond an edge."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from slit_hpc import InputError, job_from_arrays
from slit_hpc.data.files import ON_CUTOUT
from slit_hpc.data.fits.zeros import filled_with_zeros
from tests.archive_files import MASS, SIDE, sky_header
from tests.job_files import Folder, gaussian

RADIUS = np.hypot(*(np.indices((SIDE, SIDE)) - 30))
GALAXY = 300 * np.exp(-RADIUS / 3)
GAPS = {
    "corner": np.add(*np.indices((SIDE, SIDE))) < 20,
    "column": np.indices((SIDE, SIDE))[1] == 50,
    "core": RADIUS < 3,
    "one saturated pixel": RADIUS == 0,
}
AS_GIVEN = {"noise_scale": False, "correlation": False, "mass": MASS}


def exposure(kind, seed=0):
    random = np.random.default_rng(seed)
    noise = random.normal(size=GALAXY.shape)
    return {
        "calibrated": GALAXY + noise,
        "with its sky": GALAXY + noise + 50,
        "rounded": np.round(GALAXY + 2 * noise),
        "rounded and drizzled": np.round(GALAXY + 4 * ndimage.uniform_filter(noise, 2)),
        "clipped": np.maximum(GALAXY + noise, 0),
        "few photons": 1.0 * random.poisson(GALAXY + 0.05),
    }[kind]


@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize("kind", ["calibrated", "with its sky"])
def test_zeros_are_read_as_nan_would_be(kind, gap):
    keys = {"pixel_scale": 0.1, "noise_map": np.ones(GALAXY.shape), **AS_GIVEN}
    zero, nan = (
        job_from_arrays(np.where(GAPS[gap], fill, exposure(kind)), gaussian(9, 1.2), **keys)
        for fill in (0, np.nan)
    )
    assert_array_equal(zero.observation.mask, ~GAPS[gap])
    assert_array_equal(zero.observation.image, nan.observation.image)


@pytest.mark.parametrize("kind", ["rounded", "rounded and drizzled", "clipped", "few photons"])
def test_zeros_that_noise_makes_are_data_but_a_core_of_them_is_not(kind):
    for seed in range(5):
        image = exposure(kind, seed)
        assert np.mean(image == 0) > 0.1 and not filled_with_zeros(image).any()
        for gap in GAPS["core"], GAPS["one saturated pixel"]:
            assert_array_equal(filled_with_zeros(np.where(gap, 0, image)), gap)


@pytest.mark.parametrize("gap", ["corner", "column"])
def test_a_gap_stands_out_among_the_zeros_of_a_rounded_image(gap):
    masked = filled_with_zeros(np.where(GAPS[gap], 0, exposure("rounded")))
    assert masked[GAPS[gap]].all() and masked[~GAPS[gap]].mean() < 0.02


@pytest.mark.parametrize("size", [{}, {"size": 41}, {"size": SIDE}])
@pytest.mark.parametrize("packing", ["plain", "gzip", "tiles"])
def test_a_cutout_over_an_edge_is_padded_on_that_side(tmp_path, size, packing):
    image, header = exposure("calibrated").astype("f4"), sky_header(25)
    path, noise = tmp_path / "mosaic.fits", (2 + RADIUS / 100).astype("f4")
    tiles = {"compression_type": "GZIP_1", "quantize_level": 0, "tile_shape": (16, 16)}
    kind, options = (fits.CompImageHDU, tiles) if packing == "tiles" else (fits.ImageHDU, {})
    planes = (kind(a, header, name, **options) for a, name in ((image, "SCI"), (noise, "ERR")))
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(path)
    if packing == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes()))
    place = WCS(header).pixel_to_world(55.2, 30.2)
    cutout = {"ra": place.ra.deg, "dec": place.dec.deg, **size}
    job = job_from_arrays(str(path), gaussian(9, 1.2), cutout=cutout, **AS_GIVEN)
    observation, side = job.observation, size.get("size", 111)
    left, bottom = (int(np.floor(c - side / 2 + 1)) for c in (55.2, 30.2))
    window = np.s_[100 + bottom : 100 + bottom + side, 100 + left : 100 + left + side]
    assert_array_equal(observation.image, np.pad(image, 100)[window])
    assert_array_equal(np.where(observation.mask, observation.noise, 0), np.pad(noise, 100)[window])
    middle = WCS(header).pixel_to_world(left + (side - 1) / 2, bottom + (side - 1) / 2)
    assert_allclose(job.origin.anchor.dec, middle.dec.deg, atol=1e-8, rtol=0)


def test_a_mask_of_a_cutout_as_large_as_its_image_is_not_cut_again():
    keys = {"cutout": {"center": [42.5, 32.5], "size": SIDE}, "pixel_scale": 0.1, **AS_GIVEN}
    keys |= {"background_rms": 1, "invert_mask": True}
    for cards, column in ({}, 40), ({ON_CUTOUT: True}, 50):
        mask = fits.PrimaryHDU(1 * GAPS["column"], fits.Header(cards))
        job = job_from_arrays(exposure("calibrated"), gaussian(9, 1.2), mask=mask, **keys)
        assert np.flatnonzero(~job.observation.mask[0, :54]).tolist() == [column]


def test_a_cutout_off_the_image_is_refused_and_an_old_job_keeps_its_trimmed_one(tmp_path):
    folder, place = Folder(tmp_path), WCS(sky_header()).pixel_to_world(50.2, 30)
    folder.fits("image", exposure("calibrated"), **sky_header())
    data = 'image = "image.fits"\npsf = "psf.fits"\n'
    with pytest.raises(InputError, match=r"centred on pixel \(70.0, 30.0\), outside the image"):
        folder.load("cutout = { center = [70, 30], size = 40 }", data=data)
    cutout = f"cutout = {{ ra = {place.ra.deg}, dec = {place.dec.deg} }}"
    assert folder.observe(cutout, data=data, top="format_version = 2").image.shape == (25, 25)


def test_a_gzipped_file_is_decompressed_once_until_it_changes(tmp_path, monkeypatch):
    import indexed_gzip

    passes, whole = [], indexed_gzip.IndexedGzipFile
    monkeypatch.setattr(
        indexed_gzip, "IndexedGzipFile", lambda *a, **k: passes.append(a) or whole(*a, **k)
    )
    monkeypatch.delattr(gzip.GzipFile, "seek")  # which starts again from the beginning
    path = tmp_path / "mosaic.fits.gz"
    for count, image in enumerate((exposure("calibrated"), exposure("rounded")), start=1):
        fits.writeto(tmp_path / "plain.fits", image, overwrite=True)
        path.write_bytes(gzip.compress((tmp_path / "plain.fits").read_bytes()))
        for column in 20, 40:
            keys = {"cutout": {"center": [column, 30], "size": 21}, "background_rms": 1}
            job = job_from_arrays(str(path), gaussian(9, 1.2), pixel_scale=0.1, **keys, **AS_GIVEN)
            assert_array_equal(job.observation.image, image[19:40, column - 11 : column + 10])
        assert len(passes) == count
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="truncated"):
        job_from_arrays(str(path), gaussian(9, 1.2), pixel_scale=0.1, **keys, **AS_GIVEN)
