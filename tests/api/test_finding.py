"""`find_lens`, `preview_lens` and `check_job`, against the commands that they stand for."""

import argparse
import re
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.wcs import WCS
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

from slit_hpc import InputError, check_job, find_lens, load_job, save_job
from slit_hpc.api.finding import preview_lens
from slit_hpc.commands import init
from slit_hpc.data.lens_options import OPTIONS
from slit_hpc.data.psf.swapped import check_not_swapped
from slit_hpc.data.reader import open_data
from tests.archive_files import lens, sky_header

RAW = lens().job.observation
QUICK = {"theta_e": 0.9, "lens_light": False}  # which keep the search short


def assert_same_problem(one, other):
    """Both jobs have the same model, and the same pixels, noise and PSF in every image."""
    for key in "mass", "lens_light", "source", "multipoles", "redshifts", "search":
        assert getattr(one, key) == getattr(other, key), key
    for a, b in zip(one.images, other.images, strict=True):
        assert a.settings == b.settings
        for key in "image", "mask", "psf":
            assert_array_equal(getattr(a.observation, key), getattr(b.observation, key), key)
        fitted = a.observation.mask
        assert_array_equal(a.observation.noise[fitted], b.observation.noise[fitted])
        assert_array_equal(a.observation.grid.coordinates(), b.observation.grid.coordinates())


@pytest.fixture(scope="module")
def starter(tmp_path_factory):
    """The search of two arrays in which the lens is off the middle, and a corner has no data."""
    image = np.roll(RAW.image, (3, -5), (0, 1))
    image[35:38, 44:47] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("empty"))
        result = preview_lens(image, RAW.psf, pixel_scale=80 * units.mas, **QUICK)
    assert not list(folder.iterdir())
    return result, image


def test_arrays_give_the_job_that_init_writes_from_their_files(starter, cli, tmp_path):
    result, image = starter
    fits.writeto(tmp_path / "image.fits", image)
    fits.writeto(tmp_path / "psf.fits", RAW.psf)
    flags = "--pixel-scale", 0.08, "--theta-e", 0.9, "--no-lens-light", "--out", tmp_path, "--json"
    done = cli("init", tmp_path / "image.fits", tmp_path / "psf.fits", *flags)
    written = load_job(done.json["job"])
    assert_same_problem(result.job, written)
    assert_same_problem(load_job(save_job(result.job, tmp_path / "saved")), written)
    assert re.search("(?s)^reading.*\nsearching.*\nmaking the job.*\nwriting", done.stderr)
    result.plot().savefig(tmp_path / "own.png", dpi=110)
    assert_array_equal(imread(done.json["preview"]), imread(tmp_path / "own.png"))


def test_the_preview_draws_the_arcs_the_ring_and_the_mask_where_they_are(starter):
    result, image = starter
    assert repr(result).startswith("<StarterJob: theta_E = ") and len(repr(result)) < 80
    assert float(repr(result).split()[3]) == pytest.approx(0.9, rel=0.02)
    truth, (x, y) = lens().truth.parameters, RAW.grid.coordinates()
    centre = truth["mass0.center_x"] - 5 * 0.08, truth["mass0.center_y"] + 3 * 0.08
    peak = np.nanargmax(image)
    panels = result.plot().axes
    assert [axes.get_title() for axes in panels] == ["Image", "No lens galaxy"]
    for axes in panels:
        (picture,), (edge,) = axes.images, axes.collections
        pixels = picture.get_array()
        row, column = np.unravel_index(pixels.argmax(), pixels.shape)
        left, right, bottom, top = picture.get_extent()
        place = (
            left + (right - left) * (column + 0.5) / pixels.shape[1],
            bottom + (top - bottom) * (row + 0.5) / pixels.shape[0],
        )
        drawn_peak = (picture.get_transform() - axes.transData).transform(place)
        assert_allclose(drawn_peak, [x.flat[peak], y.flat[peak]], atol=0.09)
        curves = [line.get_xydata() for line in axes.lines if line.get_label() == "critical curve"]
        ring_x, ring_y = (max(curves, key=len) - centre).T
        area = abs(ring_x[:-1] @ ring_y[1:] - ring_x[1:] @ ring_y[:-1]) / 2
        middle = [(c.min() + c.max()) / 2 for c in (ring_x, ring_y)]
        assert_allclose([*middle, np.sqrt(area / np.pi)], [0, 0, 0.9], atol=0.05)
        assert_allclose([np.mean(axes.get_xlim()), np.mean(axes.get_ylim())], centre, atol=0.05)
        vertices = edge.get_paths()[0].vertices
        hole = np.hypot(*(vertices - [x[36, 45], y[36, 45]]).T) < 0.2
        assert hole.sum() >= 8
        fitted = result.job.observation.mask
        box = [[x[fitted].min(), y[fitted].min()], [x[fitted].max(), y[fitted].max()]]
        assert_allclose([vertices.min(axis=0), vertices.max(axis=0)], box, atol=0.041)


@pytest.mark.slow
def test_ccddata_of_two_bands_bring_what_they_hold_and_are_written_beside_the_job(
    tmp_path, undrawn
):
    def exposure(pixels):
        variance = VarianceUncertainty(RAW.noise**2)
        bad = np.eye(64, k=58, dtype=bool)
        return CCDData(pixels, variance, bad, WCS(sky_header(30)), unit="adu", psf=RAW.psf)

    other = np.random.default_rng(1).normal(lens().truth.lensed_source, RAW.noise)
    left_out = np.zeros((64, 64), bool)
    left_out[40:43, 40:43] = True
    bands = {
        "g": exposure(RAW.image),
        "r": {"image": exposure(other), "mask": left_out, "zero_point": 25 * units.ABmag},
    }
    job = find_lens(bands=bands, z_lens=0.3, z_source=2, out=tmp_path, **QUICK)
    g, r = job.images
    assert (g.name, r.name, g.origin.unit) == ("g", "r", "adu") and job.redshifts == (0.3, 2)
    assert g.origin.anchor.ra == pytest.approx(150.1) and r.origin.zero_point == 25
    assert g.observation.mask[left_out].all() and not r.observation.mask[left_out].any()
    assert_allclose(np.median(g.observation.noise / RAW.noise), 1, atol=0.05)
    assert not fits.getdata(tmp_path / "job_mask_g.fits")[0, 58]
    assert_same_problem(job, load_job(tmp_path / "job.toml"))
    assert job.text == job.path.read_text() and 'image = "job_image_r.fits"' in job.text
    (tmp_path / "job.toml").unlink()
    with pytest.raises(InputError, match="job_mask_g.fits already exists"):
        find_lens(bands=bands, out=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pixel_scale": None}, "no WCS; give pixel_scale in"),
        (
            {"theta_E": 1},
            r"unknown option 'theta_E'; did you mean theta_e\? \(allowed: pixel_scale",
        ),
        ({"theta_e": -1}, "theta_e is -1; allowed: a number > 0"),
        ({"theta_e": "1"}, "theta_e is '1'; allowed: a number"),
        ({"theta_e": 3 * units.pixel}, "does not suit theta_e; allowed: arcsec"),
        ({"psf_supersampling": 1.5}, "allowed: a whole number >= 1"),
        ({"center": 1}, r"center is 1; allowed: 2 numbers \(x, y\)"),
        ({"roles": (1, 1, "star")}, r"roles is .*allowed: a list of \(x, y, role\)"),
        ({"roles": [("star", 1, 1)]}, "allowed: x and y in arcseconds, and then the role"),
        ({"roles": [(np.nan, 1, "star")]}, "allowed: x and y in arcseconds"),
        ({"roles": [(1, 1, "stars")]}, "^roles: the role 'stars' is unknown; did you mean star"),
        ({"roles": [(1, 40, "star")]}, r'"star" at \(1, 40\) lies outside the image.*not pixels'),
        ({"roles": [(1, 1, "star"), (1.1, 1, "image")]}, "are for one object"),
        ({"quasar": "no"}, "quasar is 'no'; allowed: True or False"),
        ({"axes": "sky"}, "allowed: 'wcs' or 'pixels'"),
        ({"noise_map": 0.1}, "noise_map is 0.1; allowed: the name of a file.*give background_rms"),
        ({"noise_map": np.ones((10, 12))}, "^noise_map = an array: has 12 x 10 pixels"),
        ({"pixel_scale": 80}, "Is the scale in milliarcseconds.*such as 0.08"),
        ({"pixel_scale": 80, "quasar": True}, "Is the scale in milliarcseconds"),
        ({"pixel_scale": 200}, "Is the scale in milliarcseconds"),
        ({"pixel_scale": [1, 2]}, "^pixel_scale has 2 value"),
        ({"z_lens": 0.3}, "^z_lens and z_source go together"),
        ({"invert_mask": True}, "^invert_mask applies only with mask"),
        ({"ra": 10}, "takes ra and dec"),
        ({"band": "g"}, "but the image is an array"),
        ({"bands": ["g"]}, "bands is .*allowed: a dictionary"),
        ({"bands": {"r": {"theta_e": 1}}}, "in the image r, unknown option 'theta_e'"),
        ({"out": "job.txt"}, "^out job.txt: must be a .toml file"),
    ],
)
def test_a_bad_option_is_named_as_a_keyword(options, message):
    with pytest.raises(InputError, match=message):
        find_lens(RAW.image, RAW.psf, **{"pixel_scale": 0.08, **options})


def test_a_swapped_image_and_psf_are_noticed_but_a_large_psf_is_not_refused():
    with pytest.raises(InputError, match="Are they swapped"):
        find_lens(RAW.psf, RAW.image, pixel_scale=0.08)
    y, x = np.mgrid[-100:101, -100:101]
    for psf in np.exp(-(x**2 + y**2) / 200), 1 / (1 + x**2 + y**2):  # the second has a broad halo
        check_not_swapped(open_data({"image": RAW.image, "psf": psf}, Path.cwd()))


def test_a_job_that_exists_names_the_option_that_replaces_it(cli, tmp_path):
    (tmp_path / "job.toml").write_text("mine")
    with pytest.raises(InputError, match="already exists.*force=True"):
        find_lens(RAW.image, RAW.psf, out=tmp_path)
    assert "--force" in cli("init", "a.fits", "b.fits", "--out", tmp_path, status=2).stderr


def test_the_preview_shows_the_whole_outline_of_the_fitted_pixels(starter):
    observation = starter[0].job.observation
    axes = starter[0].plot().axes[0]
    for values, limits in zip(
        observation.grid.coordinates(), (axes.get_xlim(), axes.get_ylim()), strict=True
    ):
        fitted, half = values[observation.mask], observation.grid.pixel_scale / 2
        assert min(limits) < fitted.min() - half and fitted.max() + half < max(limits)


def test_every_option_is_documented():
    documented = re.findall(r"(?m)^ +(\w+): ", find_lens.__doc__.partition("Keyword Args:")[2])
    assert set(documented) - {"InputError"} == set(OPTIONS)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("--pixel-scale 0.1 a p", {"pixel_scale": 0.1, "image": "a", "psf": "p"}),
        ("--zero-point -1 2 a --band r b", {"zero_point": [-1, 2], "image": "a"}),
        ("--mask m a p", {"mask": "m", "image": "a", "psf": "p"}),
        ("--band g a --band r b --mask m n", {"mask": ["m", "n"], "image": None}),
        ("a --gain 1 --gain 2 --dec -02:12:00", {"gain": 2, "dec": "-02:12:00"}),
    ],
)
def test_a_flag_takes_its_own_values_and_no_more(line, expected):
    init.configure(parser := argparse.ArgumentParser())
    assert vars(parser.parse_args(init.prepare(line.split()))).items() >= expected.items()


def test_a_job_is_checked_from_python_as_by_the_command(starter, cli, tmp_path):
    path = save_job(starter[0].job, tmp_path)
    checkup = check_job(path, quick=True)
    assert f"{checkup}\n" == cli("check", path, "--quick").stdout
    assert repr(checkup) == "<JobCheck: valid, with 1 warning>"
    assert [(grid.r_pix, grid.seconds) for grid in checkup.source_grids] == [(2, None), (3, None)]
    assert "NaN" in check_job(starter[0].job, quick=True).warnings[0]
