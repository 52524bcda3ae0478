"""The planes and cards of Rubin's, HSC's, the Legacy Surveys' and astropy's files."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from slit_hpc import InputError, job_from_arrays, load_job
from slit_hpc.data.fits.images import FitsName, open_image
from slit_hpc.data.inputs import complete_inputs
from slit_hpc.io.job_writer import save_job, write_job
from slit_hpc.results.orientation import x_is_east
from slit_hpc.workflows.starter.image_list import image_tables
from tests.archive_files import MASS, SIDE, save, sky_header
from tests.job_files import Folder, gaussian

# Written by lsst-images 30.2026.4300: the pixels 6006 <= x < 6038 and 3008 <= y < 3036 of a coadd
# with 3 x 2 cells of 20 pixels, the first of which starts at (5980, 3000). The PSF of the cell in
# row i and column j is a Gaussian with a σ of 0.8 + 0.1 (3 i + j) pixels. The variance is 9,
# y = 3014 is SATURATED, and y = 3016 has a COSMIC_RAY.
RUBIN = str(Path(__file__).parent / "rubin_cell_coadd.fits.gz")
IMAGE = np.random.default_rng(0).normal(size=(SIDE, SIDE))
PSF = gaussian(9, 1.2)
AS_GIVEN = dict.fromkeys(("noise_scale", "correlation", "psf_effective", "recenter_psf"), False)
WIDTHS = {"g": 1.6, "r": 1.4, "i": 1.3, "z": 1.1}


def load(image, psf=None, **data):
    return job_from_arrays(image, psf, mass=MASS, **AS_GIVEN | data)


def masked_rows(job):
    return np.flatnonzero(~job.observation.mask.all(axis=1)).tolist()


def test_a_rubin_coadd_needs_no_other_file():
    job = load(RUBIN)
    assert masked_rows(job) == [6] and np.all(job.observation.noise == 3)


@pytest.mark.parametrize(("centre", "sigma"), [([14, 12], 0.9), ([15, 12], 1.0), ([14, 13], 1.2)])
def test_the_psf_is_that_of_the_lenss_cell(tmp_path, centre, sigma):
    observation = load(RUBIN, cutout={"center": centre, "size": 15}).observation
    assert_allclose(observation.psf, gaussian(9, sigma), atol=1e-9)
    # A stamp in a file of its own gets its cell too, as its WCS places it in the coadd.
    header = fits.getheader(RUBIN, "IMAGE")
    stamp = WCS(header)[centre[1] - 8 :, centre[0] - 8 :].to_header()
    fits.writeto(tmp_path / "stamp.fits", IMAGE[:15, :15], stamp)
    assert_allclose(
        load(str(tmp_path / "stamp.fits"), RUBIN, background_rms=1).observation.psf, observation.psf
    )


def test_a_cell_without_a_psf_is_named(tmp_path):
    cells = np.array([[PSF, PSF * np.nan]] * 2)
    path = save(tmp_path / "a.fits", {}, IMAGE=(IMAGE, sky_header()), PSF=(cells, None))
    keys = {"background_rms": 1, "cutout": {"center": [20, 40], "size": 15}}
    assert_allclose(load(path, **keys).observation.psf, PSF)
    keys["cutout"]["center"] = [40, 20]
    with pytest.raises(InputError, match=r"no PSF for the cell around its pixel \(40, 20\)"):
        load(path, **keys)


@pytest.mark.parametrize("is_coadd", [False, True])
@pytest.mark.parametrize(
    "names", ["SAT CR INTRP DETECTED", "SATURATED COSMIC_RAY INTERPOLATED DETECTED"]
)
def test_cosmic_rays_and_interpolation_are_masked_in_a_visit_alone(tmp_path, names, is_coadd):
    cards, flags = fits.Header(), np.zeros(IMAGE.shape, "i4")
    for row, name in enumerate(names.split() + ["INEXACT_PSF", "CLIPPED"] * is_coadd):
        flags[row] = 1 << (bit := 7 - row)
        if "CR" in names.split():
            cards[f"HIERARCH MP_{name}"] = bit
        else:
            cards[f"MSKN{bit:04d}"], cards[f"MSKM{bit:04d}"] = name, 1 << bit
    path = save(tmp_path / "a.fits", {}, IMAGE=(IMAGE, sky_header()), MASK=(flags, cards))
    assert masked_rows(load(path, PSF, background_rms=1)) == ([0] if is_coadd else [0, 1, 2])


def legacy_cutout(folder, is_cube):
    """The viewer writes cubes, or with `subimage` a pair of extensions for each band."""
    images = [(n + 1) * np.random.default_rng(n).normal(size=IMAGE.shape) for n in range(4)]
    weights = [np.full(IMAGE.shape, (n + 1.0) ** -2) for n in range(4)]
    if is_cube:
        cards = {"BANDS": "griz"} | {f"BAND{n}": band for n, band in enumerate(WIDTHS)}
        hdus = [
            fits.PrimaryHDU(np.array(images), sky_header(IMAGETYP="IMAGE", **cards)),
            fits.ImageHDU(np.array(weights), sky_header(IMAGETYP="INVVAR", **cards)),
        ]
    else:
        hdus = [fits.PrimaryHDU()] + [
            fits.ImageHDU(pixels, sky_header(BAND=band, IMAGETYP=kind))
            for band, *pair in zip(WIDTHS, images, weights, strict=True)
            for kind, pixels in zip(("image", "invvar"), pair, strict=True)
        ]
    fits.HDUList(hdus).writeto(folder / "cutout.fits")
    for band in "rzgi":
        fits.append(folder / "copsf.fits", gaussian(11, WIDTHS[band]), fits.Header({"BAND": band}))
    return str(folder / "cutout.fits"), str(folder / "copsf.fits"), images


@pytest.mark.parametrize("is_cube", [True, False])
def test_a_legacy_survey_cutout_is_read_by_band(tmp_path, is_cube):
    cutout, psfs, images = legacy_cutout(tmp_path, is_cube)
    tables = image_tables([cutout, psfs], [], {})
    assert list(tables) == list(WIDTHS)
    for n, band in [(1, "r") if is_cube else (3, "z")]:
        # init states every plane in its job, and a job by hand need not.
        for table in tables[band], complete_inputs(tables[band])[0].data:
            job = load(**table | AS_GIVEN | {"weight_scale": 1})
            observation = load_job(
                write_job(job, tmp_path / "job.toml", overwrite=True)
            ).observation
            assert_array_equal(observation.image, images[n])
            assert_allclose(np.median(observation.noise), n + 1, rtol=0.05)
            assert_allclose(observation.psf, gaussian(11, WIDTHS[band]))
    with pytest.raises(InputError, match="holds the bands g, r, i, z; choose one"):
        load(cutout, psfs)


def test_a_psf_is_never_taken_from_another_band(tmp_path):
    psfs, path = legacy_cutout(tmp_path, True)[1], tmp_path / "a.fits"
    for cards, complaint in ({}, "; choose one"), ({"FILTER": "Y"}, ", but not the image's, Y"):
        fits.writeto(path, IMAGE, sky_header(**cards), overwrite=True)
        with pytest.raises(InputError, match=f"data.psf.*bands r, z, g, i{complaint}"):
            load(str(path), psfs, background_rms=1)
    assert image_tables([], [["z", str(path), psfs]], {})[""]["psf"] == f"{psfs}[z]"


@pytest.mark.parametrize("as_image_hdu", [False, True])
@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]
)
def test_a_file_of_ccddata_gives_the_same_job_as_the_object(tmp_path, kind, power, as_image_hdu):
    noise, bad = 1 + np.abs(IMAGE[::-1]) / 50, np.tri(SIDE, k=5, dtype=bool)
    parts = {"mask": bad, "psf": PSF, "wcs": WCS(sky_header(30)), "uncertainty": kind(noise**power)}
    image = CCDData(IMAGE, unit="Jy", **parts)
    image.write(tmp_path / "ccd.fits", as_image_hdu=as_image_hdu)
    observation, given = (
        load(source).observation for source in (str(tmp_path / "ccd.fits"), image)
    )
    assert_array_equal(observation.mask, ~bad)
    assert_allclose(observation.noise[~bad], noise[~bad])
    assert_allclose(observation.psf, PSF)
    assert_allclose(observation.grid.matrix, given.grid.matrix)


def test_a_bare_mask_plane_marks_bad_pixels_unless_it_marks_most_or_the_job_names_it(tmp_path):
    path, few = str(tmp_path / "ccd.fits"), np.indices(IMAGE.shape)[0] < 20
    keys = {"psf": PSF, "pixel_scale": 0.1, "background_rms": 1}
    CCDData(IMAGE, unit="adu", mask=few).write(path)
    assert_array_equal(load(path, **keys).observation.mask, ~few)
    assert_array_equal(load(path, mask=path, invert_mask=False, **keys).observation.mask, few)
    CCDData(IMAGE, unit="adu", mask=~few).write(path, overwrite=True)
    job = load(path, **keys)
    assert job.observation.mask.all() and "[MASK] of the image's file" in job.origin.notes[0]


@pytest.mark.parametrize("is_primary", [False, True])
def test_a_psf_beside_its_image_has_its_own_cards(tmp_path, is_primary):
    cards = sky_header(40, PIXSCALE=0.08, EXPTIME=900.0, PA_V3=12.0)
    image = [fits.PrimaryHDU(IMAGE, cards)] if is_primary else [fits.PrimaryHDU(None, cards)]
    image += [] if is_primary else [fits.ImageHDU(IMAGE, name="SCI")]
    psf = fits.ImageHDU(gaussian(27, 3.6), fits.Header({"OVERSAMP": 3}), "PSF")
    fits.HDUList([*image, psf]).writeto(path := tmp_path / "a.fits")
    observation = load(str(path), background_rms=1).observation
    offsets = np.arange(len(observation.psf)) - len(observation.psf) // 2
    assert observation.psf.sum(axis=0) @ offsets**2 == pytest.approx(1.2**2 + 1 / 12, rel=0.03)

    def header(key):
        with open_image(FitsName(path), key) as opened:
            return opened.header

    assert header("image")["EXPTIME"] == 900 and "PA_V3" not in header("psf")
    fits.setval(path, "INHERIT", value=True, extname="PSF")
    assert header("psf")["PA_V3"] == 12


def test_a_psf_alone_in_its_file_is_described_by_the_primary_header(tmp_path):
    path = save(tmp_path / "psf.fits", {"OVERSAMP": 3}, PSF=(PSF, None))
    with open_image(FitsName(Path(path)), "psf") as opened:
        assert opened.header["OVERSAMP"] == 3


def test_an_extensions_wcs_is_not_mixed_with_the_primarys(tmp_path):
    extension_wcs = WCS(sky_header(0)).to_header()  # which leaves out the zeros of its PC matrix
    path = save(tmp_path / "a.fits", WCS(sky_header(30)).to_header(), SCI=(IMAGE, extension_wcs))
    matrix = load(path, PSF, background_rms=1).observation.grid.matrix
    assert_allclose(matrix, np.diag([-0.08, 0.08]), atol=1e-7)


@pytest.mark.parametrize("cards", [sky_header(30), sky_header(CD1_1=0.08 / 3600)])
def test_a_pixel_scale_only_confirms_a_wcs(tmp_path, cards):
    folder, data = Folder(tmp_path), 'image = "image.fits"\npsf = "psf.fits"\n'
    folder.fits("image", IMAGE, **cards)
    alone, stated = (folder.load(scale, data=data) for scale in ("", "pixel_scale = 0.081"))
    assert_array_equal(stated.observation.grid.matrix, alone.observation.grid.matrix)
    assert x_is_east(stated)


def test_an_old_jobs_pixel_scale_still_lays_x_along_the_columns(tmp_path):
    folder = Folder(tmp_path)
    folder.fits("image", IMAGE, **sky_header(30, 0.1))
    old = folder.load(top="format_version = 1")
    for job in old, load_job(save_job(old, tmp_path / "copy")):
        assert_array_equal(job.observation.grid.matrix, 0.1 * np.eye(2))
        assert not x_is_east(job)


def test_a_card_that_cannot_be_parsed_does_not_stop_the_reading(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", IMAGE, sky_header(FILTER="F814W"))
    path.write_bytes(path.read_bytes().replace(b"'F814W   '", b" F814W 1.x"))
    assert_array_equal(load(str(path), PSF, background_rms=1).observation.image, IMAGE)
