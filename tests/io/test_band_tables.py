"""`[[data]]`, `[quasar]` and `[time_delays]` in a job file."""

import numpy as np
import pytest

from slit_hpc import InputError, load_job
from slit_hpc.io.chain_store.chain_file import read_chains
from slit_hpc.io.chain_store.job_changes import differences
from slit_hpc.io.job_writer import save_job
from tests.job_files import DATA, MASS, NOISE, SHAPE, Folder, gaussian
from tests.run_helpers import toy_chain

QUASAR = "[quasar]\nimages = [[1.0, 0.1], [-0.6, 0.0], [0.2, 0.9]]\n"
REDSHIFTS = "[redshifts]\nlens = 0.5\nsource = 2\n"
DELAYS = QUASAR + REDSHIFTS + "[time_delays]\ndays = { B = 10, C = 2 }\n"


@pytest.fixture
def load(tmp_path):
    folder = Folder(tmp_path)

    def read(*tables, rest=""):
        text = ""
        for seed, table in enumerate(tables):
            folder.fits(f"image{seed}", np.random.default_rng(seed).normal(1, 1, SHAPE))
            text += f"[[data]]\n{DATA.replace('image.', f'image{seed}.')}{NOISE}{table}\n"
        (tmp_path / "job.toml").write_text(text + MASS + rest, encoding="utf-8")
        return load_job(tmp_path / "job.toml")

    return read


def test_all_images_but_the_first_get_a_free_offset(load):
    job = load('name = "g"', 'name = "r"', 'name = "i"\noffset_x = 0.1\noffset_y = 0')
    assert list(job.free())[2:] == ["data1.offset_x", "data1.offset_y"]
    assert job.observation is job.bands["data0"].observation


def test_zero_points_set_the_scale_of_a_shared_source(load):
    job = load('name = "a"\nzero_point = 25', 'name = "b"\nzero_point = 27.5\nsame_source_as = "A"')
    assert job.bands["data1"].settings.flux_scale == pytest.approx(10)


def test_a_saved_job_and_a_chain_hold_it_all(load, tmp_path):
    job = load(
        'name = "F435W"\nstructure_from = "f814w"',
        'name = "F814W"\nzero_point = 25.9',
        'name = "again"\nsame_source_as = "F814W"\nflux_scale = 2',
        rest='[[lens_light]]\nprofile = "UNIFORM"\nband = "again"\n'
        + DELAYS
        + "errors = { B = 1, C = 0.5 }\nkappa_ext = { mean = 0.02, sd = 0.03 }\n",
    )
    (tmp_path / "run").mkdir()
    toy_chain(tmp_path / "run", job=job, steps=2)
    for other in load_job(save_job(job, tmp_path / "copy")), read_chains(tmp_path / "run")[0].job:
        for key in "quasar", "time_delays", "lens_light", "mass":
            assert getattr(other, key) == getattr(job, key)
        for ours, theirs in zip(job.bands.values(), other.bands.values(), strict=True):
            assert ours.settings == theirs.settings
            assert ours.origin.zero_point == theirs.origin.zero_point
            np.testing.assert_array_equal(ours.observation.image, theirs.observation.image)
    assert job.lender("data0") == "data1" and job.source_owner("data2") == "data1"


def test_a_change_to_a_further_image_is_a_change_of_the_job(load):
    job = load('name = "g"', 'name = "r"')
    assert not differences(job, load('name = "g"', 'name = "r"'))
    for change in "noise_scale = 2", 'structure_from = "g"', 'same_source_as = "g"':
        assert differences(job, load('name = "g"', f'name = "r"\n{change}'))


def test_a_variance_map_may_lie_on_a_fine_psfs_pixels(tmp_path):
    folder, psf = Folder(tmp_path), gaussian(27, 3.6)
    folder.fits("psf", psf)
    folder.fits("variance", (0.1 * psf) ** 2)
    observation = folder.observe('psf_supersampling = 3\npsf_variance = "variance.fits"')
    np.testing.assert_allclose(
        np.sqrt(observation.psf_error.variance), 0.1 * observation.psf, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("second", "rest", "message"),
    [
        ('name = "G"', "", "two images are named 'G'"),
        ('name = "=cmd()"', "", "cannot name an image"),
        ('name = "r"\nimage_center = [40, 0]', "", "the images g and r do not overlap"),
        ('name = "r"\nsame_source_as = "r"', "", "must name an earlier image.*allowed: g"),
        ('name = "r"\nstructure_from = "r"', "", "must name another image.*allowed: g"),
        ('name = "r"\nflux_scale = 2', "", "with same_source_as"),
        ('name = "r"\nmask = "none.fits"', "", "in the image r, .*no such file"),
        ("", '[[lens_light]]\nprofile = "UNIFORM"\nband = "z"', "must be an image's name"),
        ("", '[source]\nsolver = "threshold"', "fits one image and no quasar"),
        ("", "[quasar]\nimages = [[0, 1]]", "for 2 to 6 images"),
        ("", "[quasar]\nimages = [[0, 1], [50, 60]]", "B at .* lies outside the fitted pixels"),
        ("", QUASAR + "[time_delays]\ndays = { B = 1 }", r"needs a \[redshifts\]"),
        ("", DELAYS, "either errors or covariance"),
        ("", DELAYS + "errors = { B = 1 }", "errors.C"),
        ("", DELAYS + "covariance = [[1, 2], [2, 1]]", "positive definite"),
        ("", DELAYS.replace("C =", "D =") + "errors = { B = 1, D = 1 }", "allowed: B, C"),
    ],
)
def test_bad_tables_are_refused(load, second, rest, message):
    with pytest.raises(InputError, match=message):
        load('name = "g"', second, rest=rest)


def test_delays_need_a_plugins_potential(tmp_path):
    text = "import slit_hpc\nslit_hpc.register_mass_profile({!r}, lambda x, y, k: (k * x, k * y){})"
    folder, rest = Folder(tmp_path), DELAYS + "errors = { B = 1, C = 1 }\n"

    def load(name, more):
        (tmp_path / f"{name}.py").write_text(text.format(name, more))
        model = f'{MASS}[[mass]]\nprofile = "{name}"\nk = 0.1\n{rest}'
        return folder.load(model=model, top=f'plugins = ["{name}.py"]')

    assert load("SHEET_A", ", potential=lambda x, y, k: k * (x * x + y * y) / 2").time_delays
    with pytest.raises(InputError, match="potential of the mass profile SHEET_B"):
        load("SHEET_B", "")
