"""Images, WCS, PSFs, noise and masks, as people have them."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from slit_hpc import InputError
from tests.job_files import DATA, IMAGE, SHAPE, Folder, gaussian

NO_SCALE = DATA.replace("pixel_scale = 0.1\n", "")
SKY = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 359.9999,
    "CRVAL2": 60.0,
    "CRPIX1": 3,
    "CRPIX2": 5,
}
STEP = 0.05 / 3600
COS, SIN = np.cos(0.5), np.sin(0.5)


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def extensions(**arrays):
    return [fits.PrimaryHDU(), *(fits.ImageHDU(a, name=name) for name, a in arrays.items())]


def scaled():
    hdu = fits.PrimaryHDU(IMAGE.copy())
    hdu.scale("int16", bscale=1 / 64, bzero=3)
    return [hdu]


FORMS = {
    "sci": lambda: extensions(WHT=IMAGE**2, SCI=IMAGE, DQ=np.zeros(SHAPE, "i2")),
    "only extension": lambda: extensions(F555W=IMAGE),
    "beside its weights": lambda: extensions(WHT=IMAGE**2, F555W=IMAGE),
    "tiles": lambda: [
        fits.PrimaryHDU(),
        fits.CompImageHDU(IMAGE, compression_type="GZIP_2", quantize_level=0),
    ],
    "bscale": scaled,
    "little-endian": lambda: [fits.PrimaryHDU(IMAGE.astype("<f4"))],
    "cube": lambda: [fits.PrimaryHDU(IMAGE[None, None])],
    "trailing axis": lambda: [fits.PrimaryHDU(IMAGE[:, :, None])],
}


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_image(folder, form, zipped):
    clean, path = folder.load(), folder.path / "image.fits"
    fits.HDUList(FORMS[form]()).writeto(path, overwrite=True)
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    job = folder.load()
    assert_array_equal(job.observation.image, IMAGE)
    assert job.observation.image.dtype == np.dtype("=f8")
    assert job.origin.checksums == clean.origin.checksums
    cut = folder.observe("cutout = { center = [10, 12], size = [9, 11] }")
    assert_array_equal(cut.image, IMAGE[6:17, 5:14])


def test_extensions_by_name_number_and_role(folder):
    hdus = extensions(A=IMAGE + 1, B=IMAGE, ERR=np.full(SHAPE, 0.25))
    fits.HDUList(hdus).writeto(folder.path / "image.fits", overwrite=True)
    for name in ("b", "2", "B, 1"):
        data = DATA.replace("image.fits", f"image.fits[{name}]")
        observation = folder.observe(data=data, noise='noise_map = "image.fits"')
        assert_array_equal(observation.image, IMAGE)
        assert np.all(observation.noise == 0.25)
    with pytest.raises(InputError, match=r"several images \(\[1\] A, \[2\] B"):
        folder.load()
    with pytest.raises(InputError, match=r"no image in extension \[C\]"):
        folder.load(data=DATA.replace("image.fits", "image.fits[C]"))


def test_an_image_is_not_its_own_noise(folder):
    folder.fits("image", np.abs(IMAGE))
    with pytest.raises(InputError, match="noise_map.*the image itself"):
        folder.load(noise='noise_map = "image.fits"')


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda raw: b"", "not a FITS"),
        (lambda raw: b"<html>Not found</html>", "not a FITS"),
        (lambda raw: raw[:4000], "truncated"),
        (lambda raw: gzip.compress(raw)[:500], "truncated"),
    ],
)
def test_damaged_files(folder, damage, message):
    path = folder.path / "image.fits"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=f"data.image.*{message}"):
        folder.load()


def test_a_real_cube_is_refused(folder):
    folder.fits("image", np.stack([IMAGE, IMAGE]))
    with pytest.raises(InputError, match=r"\(2, 24, 32\)"):
        folder.load()


@pytest.mark.parametrize(
    "cards",
    [
        {"CD1_1": -STEP * COS, "CD1_2": -STEP * SIN, "CD2_1": -STEP * SIN, "CD2_2": STEP * COS},
        {"CDELT1": -STEP, "CDELT2": STEP, "PC1_1": COS, "PC1_2": SIN, "PC2_1": -SIN, "PC2_2": COS},
        {"CDELT1": -STEP, "CDELT2": STEP, "CROTA2": np.degrees(0.5)},
        {
            "CDELT1": -0.05,
            "CDELT2": 0.05,
            "CROTA2": np.degrees(0.5),
            "CUNIT1": "arcsec",
            "CUNIT2": "arcsec",
        },
        {
            "CDELT1": -STEP,
            "CDELT2": STEP,
            "CROTA2": np.degrees(0.5),
            "A_ORDER": 2,
            "B_ORDER": 2,
            "A_2_0": 0.1,
        },
        {"CD1_1": -STEP * SIN, "CD1_2": STEP * COS, "CD2_1": -STEP * COS, "CD2_2": -STEP * SIN}
        | {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": 60.0, "CRVAL2": 10.0},
    ],
    ids=["CD", "PC", "CROTA", "arcsec", "stale SIP", "swapped axes"],
)
def test_x_is_east_and_y_is_north(folder, cards):
    folder.fits("image", IMAGE, **SKY | cards)
    grid = folder.observe(data=NO_SCALE).grid
    assert_allclose(grid.matrix, 0.05 * np.array([[-COS, -SIN], [-SIN, COS]]), atol=2e-6)
    assert_allclose(grid.to_sky(15.5, 11.5), (0, 0))


def test_pixel_scale_overrides_the_wcs_only_if_asked_or_is_needed(folder):
    with pytest.raises(InputError, match="no WCS; give data.pixel_scale"):
        folder.load(data=NO_SCALE)
    folder.fits("image", IMAGE, CDELT1=1.0, CDELT2=1.0)
    with pytest.raises(InputError, match="pixels of 3600 arcsec"):
        folder.load(data=NO_SCALE)
    folder.fits("image", IMAGE, **SKY, CDELT1=-STEP, CDELT2=STEP)
    with pytest.raises(InputError, match="pixel_scale = 0.1: .* pixels of 0.05 arcsec"):
        folder.load()
    job = folder.load('axes = "pixels"')
    assert_array_equal(job.observation.grid.matrix, 0.1 * np.eye(2))
    assert "overrides the image header's 0.05" in job.origin.notes[0]


def test_cutout_of_a_mosaic_too_large_to_load(folder):
    side, cards = 30_000, dict(SKY, CDELT1=-STEP, CDELT2=STEP)
    header = fits.Header(dict(SIMPLE=True, BITPIX=8, NAXIS=2, NAXIS1=side, NAXIS2=side, **cards))
    with open(folder.path / "image.fits", "wb") as file:  # sparse, so it takes no space
        file.write(header.tostring().encode())
        file.seek(2880 + 20_000 * side + 10_000)
        file.write(b"\x07")
        file.truncate(2880 + side * side)
    with pytest.raises(InputError, match="30000 x 30000 pixels would take about 225.0 GB"):
        folder.load()
    position = WCS(header).pixel_to_world(10_000, 20_000)
    hours, degrees = position.to_string("hmsdms", sep=":", precision=5).split()
    for where in (
        "center = [10001, 20001]",
        f"ra = {position.ra.deg}, dec = {position.dec.deg}",
        f'ra = "{hours}", dec = "{degrees}"',
    ):
        image = folder.observe(f"cutout = {{ {where}, size = 21 }}", data=NO_SCALE).image
        assert image.shape == (21, 21) and image[10, 10] == image.sum() == 7
    with pytest.raises(InputError, match="leaves the image"):
        folder.load("cutout = { center = [5, 500], size = 21, pad = false }")


def test_maps_may_match_the_mosaic_or_the_cutout(folder):
    noise = np.abs(IMAGE) + 1
    for pixels in (noise, noise[7:17, 11:21]):
        folder.fits("noise", pixels)
        observation = folder.observe("cutout = { size = 10 }", noise='noise_map = "noise.fits"\n')
        assert_array_equal(observation.noise, noise[7:17, 11:21])
    with pytest.raises(InputError, match="10 x 10 pixels, the image 32 x 24"):
        folder.load(noise='noise_map = "noise.fits"')


def test_every_form_of_noise_agrees(folder):
    variance = 0.25 + np.maximum(IMAGE, 0) / 100
    maps = {"s": variance**0.5, "v": variance, "w": 1 / variance}
    for name, pixels in dict(maps, t=np.full(SHAPE, 100), sky=np.full(SHAPE, 4.0)).items():
        folder.fits(name, pixels)
    for noise in (
        "background_rms = 0.5\nexposure_time = 100",
        'background_rms = 0.5\nexposure_time = "t.fits"',
        'weight_map = "sky.fits"\nweight_scale = 1\nexposure_time = 100',
        'noise_map = "s.fits"',
        'variance_map = "v.fits"',
        'weight_map = "w.fits"\nweight_scale = 1',
    ):
        assert_allclose(folder.observe(noise=noise).noise ** 2, variance)


def test_pixels_without_data_are_masked_and_counted(folder, caplog):
    image, weight = IMAGE.copy(), np.ones(SHAPE)
    image[3, :4], image[4, 0], weight[9, :2] = np.nan, np.inf, 0
    folder.fits("image", image)
    folder.fits("w", weight)
    observation = folder.observe(noise='weight_map = "w.fits"')
    assert_array_equal(observation.mask, np.isfinite(image) & (weight > 0))
    assert np.isfinite(observation.image).all() and np.all(observation.noise == 1)
    assert "masked 5 pixels that are NaN" in caplog.text and "masked 2 pixels" in caplog.text
    folder.fits("w", -weight)
    with pytest.raises(InputError, match="761 fitted pixels are negative"):
        folder.load(noise='weight_map = "w.fits"')
    folder.fits("image", np.full(SHAPE, np.nan))
    with pytest.raises(InputError, match="0 pixels are left.*NaN"):
        folder.load()


def test_blank_integers_are_masked(folder):
    folder.fits("image", np.where(np.eye(*SHAPE), -99, 64 * IMAGE // 8).astype("i2"), BLANK=-99)
    assert_array_equal(folder.observe().mask, np.eye(*SHAPE) == 0)


def centre(psf, n):
    return psf[tuple(slice(k // 2 - n // 2, k // 2 + n // 2 + 1) for k in psf.shape)]


@pytest.mark.parametrize("n, shift", [(21, 0), (201, 0), (20, 0), (20, 0.5), (20, -0.5)])
def test_psf_is_centred_and_normalised(folder, n, shift):
    folder.fits("psf", 37 * gaussian(n, 1.5, shift))
    psf = folder.observe().psf
    assert psf.sum() == pytest.approx(1) and psf.shape[0] % 2 == psf.shape[1] % 2 == 1
    assert psf.shape[0] < 2 * SHAPE[0] and psf.shape[1] < 2 * SHAPE[1]
    assert_allclose(centre(psf, 9), centre(gaussian(21, 1.5), 9), atol=4e-4)


@pytest.mark.parametrize("n, factor", [(63, 3), (61, 3), (64, 4), (65, 4), (64, 3)])
def test_supersampled_psf_is_the_integral_over_pixels(folder, n, factor):
    from scipy.special import ndtr

    folder.fits("psf", gaussian(n, 1.2 * factor), OVERSAMP=factor)
    share = np.diff(ndtr((np.arange(10) - 4.5) / 1.2))
    psf = folder.observe(f"psf_supersampling = {factor}").psf
    assert_allclose(centre(psf, 9), np.outer(share, share), atol=1.5e-3)
    assert_array_equal(folder.observe().psf, psf)


@pytest.mark.parametrize(
    "psf, message",
    [
        (np.zeros((5, 5)), "its sum is 0"),
        (-gaussian(5, 1), "its sum is -1"),
        (np.where(np.eye(5), np.nan, 1), "5 pixels are NaN"),
        (np.fft.ifftshift(gaussian(21, 0.5)), "centre it"),
    ],
)
def test_bad_psfs(folder, psf, message):
    folder.fits("psf", psf)
    with pytest.raises(InputError, match=f"data.psf.*{message}"):
        folder.load()


def test_masks_of_either_polarity(folder):
    fitted = np.zeros(SHAPE, bool)
    fitted[4:20, 4:28] = True
    folder.fits("good", 255 * fitted.astype("u1"))
    folder.fits("bad", (~fitted).astype(float))
    assert_array_equal(folder.observe('mask = "good.fits"').mask, fitted)
    assert_array_equal(folder.observe('mask = "bad.fits"\ninvert_mask = true').mask, fitted)
    assert "inverted?" in folder.load('mask = "bad.fits"').origin.notes[0]
    folder.fits("none", np.zeros(SHAPE))
    with pytest.raises(InputError, match="selects no pixel.*invert_mask"):
        folder.load('mask = "none.fits"')


def test_regions(folder):
    observation = folder.observe("""
        [[data.region]]
        shape = "annulus"
        inner_radius = 0.3
        outer_radius = 1.0
        [[data.region]]
        shape = "ellipse"
        center = [1.0, 0.0]
        semi_major = 0.8
        semi_minor = 0.2
        angle = 90
        [[data.region]]
        shape = "circle"
        center = [-0.5, 0.5]
        radius = 0.3
        exclude = true""")
    y, x = 0.1 * (np.indices(SHAPE) - np.reshape([11.5, 15.5], (2, 1, 1)))
    expected = (abs(np.hypot(x, y) - 0.65) <= 0.35) | (np.hypot((x - 1) / 0.2, y / 0.8) <= 1)
    assert_array_equal(observation.mask, expected & (np.hypot(x + 0.5, y - 0.5) > 0.3))
