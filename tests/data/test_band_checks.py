"""Further images that are blank, repeated or mirrored, in a job by hand and in `init`."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from slit_hpc import InputError, job_from_arrays, load_job
from slit_hpc.model.grid import PixelGrid
from slit_hpc.search.look import Hints
from slit_hpc.simulation.render import lensed_image
from slit_hpc.workflows.starter.opening import open_images
from tests.archive_files import MASS, sky_header
from tests.band_helpers import lens_mock, true_lens

OBSERVATION = lens_mock().job.observation
LEVEL = float(np.median(OBSERVATION.noise))
AS_GIVEN = {
    "psf": OBSERVATION.psf,
    "noise_scale": False,
    "correlation": False,
    "background_rms": LEVEL,
}


def exposure(seed, grid=OBSERVATION.grid, gain=1.0):
    mock = lens_mock()
    arcs = gain * lensed_image(true_lens(mock), mock.truth.source, grid, OBSERVATION.psf)
    return arcs + LEVEL * np.random.default_rng(seed).normal(size=grid.shape)


def table(image, **keys):
    return {"image": image, "pixel_scale": 0.08, **AS_GIVEN, **keys}


def by_hand(*tables, **more):
    first, *further = ({"name": name, **keys} for name, keys in zip("VIH", tables, strict=False))
    return job_from_arrays(**first, further_images=further, mass=MASS, **more)


def by_init(*tables):
    opened = open_images(dict(zip("VIH", tables, strict=False)), Hints(), False)[0]
    return {name: observation for name, (_, observation) in opened.items()}


BLANK = {
    "NaN": table(np.full((40, 40), np.nan)),
    "zeros": table(np.zeros((40, 40))),
    "no weight": table(exposure(3), background_rms=None, weight_map=np.zeros((40, 40))),
    "off its edge": table(exposure(3), cutout={"center": [90, 20], "size": 40}),
}


@pytest.mark.parametrize("blank", BLANK)
@pytest.mark.parametrize("place", [0, 1])
def test_a_blank_image_is_left_out_by_name(blank, place, caplog):
    tables = [table(exposure(1)), table(exposure(2))]
    tables.insert(place, BLANK[blank])
    kept = [name for name in "VIH" if name != "VIH"[place]]
    job = by_hand(*tables)
    assert [band.name for band in job.images] == list(by_init(*tables)) == kept
    assert [name for name in job.free() if "offset" in name] == ["data1.offset_x", "data1.offset_y"]
    assert caplog.text.count(f"in the image {'VIH'[place]}, ") == 2


def test_a_blank_first_image_still_sets_the_coordinates():
    blank = fits.PrimaryHDU(np.zeros((40, 40)), sky_header(side=40, CRPIX2=15.5))
    job = by_hand(table(blank), table(fits.PrimaryHDU(exposure(1), sky_header(side=40))))
    assert_allclose(job.observation.grid.centre, [0, -5 * 0.08], atol=1e-5)


def test_a_blank_image_is_refused_if_the_job_needs_it():
    sky = [{"profile": "UNIFORM", "band": ["v", "i"]}]
    with pytest.raises(InputError, match="image I, there is no coverage.*Delete its table"):
        by_hand(table(exposure(1)), BLANK["NaN"], lens_light=sky)
    for route in by_hand, by_init:
        with pytest.raises(InputError, match="there is no coverage"):
            route(BLANK["NaN"], BLANK["zeros"])


def test_init_leaves_out_an_image_whose_gap_covers_the_lens():
    image = np.pad(np.zeros((60, 60)), 10, constant_values=1) * exposure(
        2, replace(OBSERVATION.grid, shape=(80, 80))
    )
    assert list(by_init(table(exposure(1)), table(image))) == ["V"]


@pytest.mark.parametrize(
    "copied",
    [
        lambda image: image,
        lambda image: (1e3 * image + 5).astype("f4") / 500,
        lambda image: image[3:, :-6],
        lambda image: np.rot90(image),
        lambda image: np.round(image * 4 / LEVEL) * LEVEL / 4,
    ],
    ids=["same", "rescaled", "cut", "turned", "compressed"],
)
@pytest.mark.parametrize("route", [by_hand, by_init])
def test_one_exposure_given_twice_is_refused(copied, route):
    with pytest.raises(InputError, match="images I and H hold the same pixels"):
        route(table(exposure(1)), table(exposure(2)), table(copied(exposure(2))))


def test_deep_exposures_of_one_lens_are_no_copies():
    assert len(by_hand(*(table(exposure(seed, gain=300)) for seed in (1, 2))).images) == 2


@pytest.mark.parametrize(
    "axes", [[[1, 0], [0, 1]], [[-1, 0], [0, 1]], [[0, -1], [1, 0]], [[-1, 0], [0, -1]]]
)
def test_an_image_without_a_wcs_is_laid_like_the_first(axes):
    grid = PixelGrid((36, 34), 0.1 * np.array(axes))
    tables = table(exposure(1)), table(exposure(2, grid, 0.7), pixel_scale=0.1)
    for observation in by_hand(*tables).images[1].observation, by_init(*tables)["I"]:
        assert_allclose(observation.grid.coordinates(), grid.coordinates())


def test_a_stated_matrix_stands_and_an_oblique_turn_is_refused():
    stated = table(exposure(2)[::-1], pixel_scale=None, pixel_matrix=0.08 * np.eye(2))
    assert by_hand(table(exposure(1)), stated).images[1].observation.grid.matrix[1, 1] > 0
    cos, sin = np.cos(np.radians(40)), np.sin(np.radians(40))
    turned = exposure(2, PixelGrid((40, 40), 0.08 * np.array([[cos, -sin], [sin, cos]])))
    with pytest.raises(InputError, match="image I matches V only if it is turned by about 40 deg"):
        by_hand(table(exposure(1)), table(turned))


@pytest.mark.parametrize("peak", [0, 10, 1000])
def test_a_round_galaxy_gives_no_reason_to_turn_an_image(peak):
    galaxy = peak * LEVEL * np.exp(-np.hypot(*(np.indices((60, 60)) - 29.5)) / 5)
    for seed in range(3):
        noise = LEVEL * np.random.default_rng(seed).normal(size=(2, 60, 60))
        assert "pixel_matrix" not in by_hand(*map(table, galaxy + noise)).images[1].origin.data


def test_init_writes_a_job_of_the_one_band_left_and_spares_the_mask_it_was_given(
    cli, undrawn, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    planes = {"v": exposure(1), "i": np.zeros((40, 40)), "psf": OBSERVATION.psf}
    for name, pixels in (planes | {"job_mask_V": 1 - np.eye(40, k=30)}).items():
        fits.writeto(f"{name}.fits", pixels)
    (tmp_path / "link.fits").symlink_to("job_mask_V.fits")
    given = (tmp_path / "link.fits").read_bytes()
    bands = "--band", "I", "i.fits", "psf.fits", "--band", "V", "v.fits", "psf.fits"
    flags = "--pixel-scale", 0.08, "--theta-e", 0.9, "--no-lens-light", "--mask", "link.fits"
    printed = cli("init", *bands, *flags, "--cutout", 22, 20, 40, "--force", "--json").json
    assert printed["theta_E"] == pytest.approx(0.9, rel=0.03)
    assert (
        printed["mask"].endswith("job_mask_V-2.fits")
        and "in the image I, " in printed["warnings"][0]
    )
    assert (tmp_path / "link.fits").read_bytes() == given
    mask = load_job("job.toml").observation.mask
    assert not mask[:, -2:].any() and mask[20, -3]
