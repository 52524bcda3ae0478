"""PSFs whose headers or pixels say more than the job does, and masks as people draw them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from slit_hpc import InputError, job_from_arrays
from slit_hpc.data.fits.images import OpenImage
from tests.archive_files import MASS, lens, sky_header
from tests.job_files import gaussian

OBSERVATION = lens().job.observation


@pytest.fixture
def load(tmp_path):
    fits.writeto(tmp_path / "image.fits", OBSERVATION.image, sky_header(10, LTV1=-100.0))

    def run(psf=OBSERVATION.psf, header=None, **data):
        if header is not None:
            fits.writeto(tmp_path / "psf.fits", psf, fits.Header(header), overwrite=True)
            psf = str(tmp_path / "psf.fits")
        image = str(tmp_path / "image.fits")
        return job_from_arrays(image, psf, mass=MASS, noise_map=OBSERVATION.noise, **data)

    return run


def core(psf, n=9):
    return psf[tuple(slice(k // 2 - n // 2, k // 2 + n // 2 + 1) for k in psf.shape)]


def binned_gaussian(sigma, width=1):
    share = ndtr((np.arange(-4, 5) + width / 2) / sigma) - ndtr(
        (np.arange(-4, 5) - width / 2) / sigma
    )
    return np.outer(share, share) / width**2


@pytest.mark.parametrize("shift", [0.15, -0.48, 1.3])
def test_a_psf_off_its_middle_is_named_or_recentred(load, shift):
    psf = gaussian(21, 1.1, shift)
    (note,) = load(psf, recenter_psf=False).origin.notes
    assert f"{abs(shift) * 2**0.5:.2f} image pixels from its middle" in note
    job = load(psf)
    assert not job.origin.notes
    assert_allclose(core(job.observation.psf), core(gaussian(21, 1.1)), atol=1e-3)


@pytest.mark.parametrize(
    ("ratio", "header"),
    [
        (1.075, {"PIXSCALE": 0.08 / 1.075}),
        (0.8, {"PIXELSCL": 0.1}),
        (1.075, sky_header(10, 0.08 / 1.075)),
        (2.5, {"PIXSCALE": 0.032}),
        (4, {"OVERSAMP": 4}),
    ],
)
def test_a_psf_of_another_scale_is_resampled(load, ratio, header):
    job = load(gaussian(61, 1.5 * ratio), header)
    expected = binned_gaussian(1.5) if ratio > 2 else core(gaussian(21, 1.5))
    assert_allclose(core(job.observation.psf), expected, atol=7e-4)
    assert "resampled" in job.origin.notes[0]
    ignored = load(gaussian(61, 1.5 * ratio), header, psf_header=False).observation.psf
    assert_allclose(ignored, gaussian(61, 1.5 * ratio))


def test_a_supersampling_that_contradicts_the_header(load):
    with pytest.raises(InputError, match="psf_supersampling = 2.*4 of its pixels"):
        load(gaussian(61, 6), {"OVERSAMP": 4}, psf_supersampling=2)
    job = load(gaussian(21, 1.5), {"OVERSAMP": 4}, psf_supersampling=1)
    assert "4 of its pixels" in job.origin.notes[0]
    assert_allclose(job.observation.psf, gaussian(21, 1.5))


def test_a_turned_psf_is_turned_back(load):
    def streak(header):
        wcs = WCS(header)
        east, north = wcs.pixel_to_world(15, 15).spherical_offsets_to(
            wcs.pixel_to_world(*np.indices((31, 31))[::-1])
        )
        light = np.exp(-0.5 * ((east.arcsec / 0.1) ** 2 + (north.arcsec / 0.25) ** 2))
        return light / light.sum()

    job = load(streak(sky_header(40)), sky_header(40))
    assert_allclose(job.observation.psf, streak(sky_header(10)), atol=1e-4)
    assert (
        "turned" in job.origin.notes[0] and not load(OBSERVATION.psf, sky_header(10)).origin.notes
    )


@pytest.mark.parametrize(
    ("detector", "keys"), [(0.08, {}), (0.16, {}), (0.08, {"psf_supersampling": 1})]
)
def test_stpsf_gives_the_extension_with_the_detectors_effects(load, tmp_path, detector, keys):
    fine, width = {"PIXELSCL": detector / 4, "OVERSAMP": 4, "DET_SAMP": 4}, detector / 0.08
    coarse = fits.Header({**fine, "PIXELSCL": detector, "OVERSAMP": 1})
    hdus = [
        fits.PrimaryHDU(gaussian(80, 3), fits.Header({**fine, "EXTNAME": "OVERSAMP"})),
        fits.ImageHDU(binned_gaussian(0.75), coarse, "DET_SAMP"),
        fits.ImageHDU(gaussian(80, 4.8 / width), fits.Header(fine), "OVERDIST"),
        fits.ImageHDU(binned_gaussian(1.2), coarse, "DET_DIST"),
    ]
    fits.HDUList(hdus).writeto(tmp_path / "stpsf.fits")
    psf = load(str(tmp_path / "stpsf.fits"), **keys).observation.psf
    assert_allclose(core(psf), binned_gaussian(1.2, width), atol=2e-3)


def test_a_grid_of_stamps_is_refused_and_an_oversized_file_gets_fitting_advice(load, cli, tmp_path):
    with pytest.raises(InputError, match="data.psf.*25 stars or stamps"):
        load(np.tile(gaussian(11, 1.2), (5, 5)))
    huge = OpenImage.of(None, (6000, 6000), fits.Header())
    with pytest.raises(InputError, match="Cut it down$"):
        huge.read()
    said = cli("simulate", "--pixels", 6000, "--out", tmp_path, status=2).stderr
    assert "Lower --pixels" in said and "cutout" not in said


def circle(column, row, radius):
    y, x = np.indices(OBSERVATION.image.shape)
    return np.hypot(x - column, y - row) < radius


@pytest.mark.parametrize("frame", ["image", "physical", "fk5"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ds9_regions(load, tmp_path, frame, encoding):
    def shape(column, row, radius):
        if frame != "fk5":
            return f"circle({column + 1 + 100 * (frame == 'physical')},{row + 1},{radius})"
        place = WCS(sky_header(10)).pixel_to_world(column, row).fk5
        return f'circle({place.ra.deg:.9f},{place.dec.deg:.9f},{radius * 0.08}")'

    lines = ["# Region file format: DS9", "global color=green", frame, shape(32, 30, 25.3)]
    lines += ["-" + shape(50, 31, 3.3) + " # text={a star}", "point(3,4)" * (frame != "fk5")]
    (tmp_path / "mask.reg").write_bytes("\r\n".join(lines).encode(encoding))
    expected, name = circle(32, 30, 25.3) & ~circle(50, 31, 3.3), str(tmp_path / "mask.reg")
    assert_array_equal(load(mask=name).observation.mask, expected)
    cut = load(mask=name, invert_mask=True, cutout={"center": [31, 33], "size": 55})
    assert_array_equal(cut.observation.mask, ~expected[5:60, 3:58])


@pytest.mark.parametrize(
    "text",
    ["", "image\npanda(9,9,0,360,4,2,5,1)\ncircle(9,9,9)", "circle(9,9,9)", "image\ncircle(a)"],
)
def test_a_shape_that_cannot_be_read_is_not_skipped(load, tmp_path, text):
    (tmp_path / "mask.reg").write_text(text)
    with pytest.raises(InputError, match="data.mask"):
        load(mask=str(tmp_path / "mask.reg"))


def test_islands_on_the_arcs_pass_and_islands_on_the_neighbours_are_refused(load):
    arcs = lens().truth.lensed_source
    islands = arcs > 0.55 * arcs.max()
    assert islands.mean() < 0.03 and not load(mask=islands).origin.notes
    neighbours = circle(5, 8, 5) | circle(58, 50, 4)
    for mask in neighbours, ~circle(31.5, 31.5, 27):
        with pytest.raises(InputError, match="away from the lens.*invert_mask = true"):
            load(mask=mask)
    assert "inverted?" in load(mask=circle(48, 31, 4)).origin.notes[0]
    assert load(mask=neighbours, invert_mask=False).observation.mask.sum() == neighbours.sum()
