"""A job that is written again keeps the user's comments, order and layout, and its meaning."""

import difflib
import itertools
import random
import struct
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from slit_hpc import job_from_arrays, load_job
from slit_hpc.io.job_writer import job_text, save_job, write_job
from slit_hpc.io.jobfile.toml_edits import edited
from slit_hpc.io.jobfile.toml_values import literal
from slit_hpc.model.components import Component, Free, Tied
from slit_hpc.model.job_tables import Multipoles
from tests.archive_files import sky_header
from tests.io.test_job_writer import EVERYTHING, MORE
from tests.job_files import IMAGE, MASS, Folder, assert_same, gaussian

TYPED = """\
# My lens.

Format_Version = 3

[Data]  # from the archive
Image   = 'image.fits'   # drizzled
PSF     = "./psf.fits"
pixel-scale = 1e-1
background_rms = 0.5
noise_scale = false
region = [
  { shape = "circle", radius = 1.2 },  # the ring
]

# The galaxy.
[[mass]]
profile = "sie"
Theta_E = {Value=1.0, min=5e-1, max=1.5}  # by eye
e1 = { value = 0.1, sd = 0.2 }
e2.min = -0.3  # dotted
e2.max = 0.3

[mass.center_x]
min = -1
max = 1

# Not too fine.
[source]
r_pix = 2

# Its neighbours.
[[mass]]
profile = "SHEAR"
gamma1 = 0
gamma2 = 0

# From the spectrum.
[redshifts]
lens = 0.5
source = 2
# The end.
"""
INLINE = """\
format_version = 2  # old
data.image = "image.fits"  # dotted
data.psf = "psf.fits"
data.pixel_scale = 0.1
data.background_rms = 0.5
data.cutout.size = 20
mass = [
    { profile = "SIS", theta_E.min = 0.5, theta_E.max = 1.5 },  # main
    { profile = "SIS", theta_E = 0.1, center_x = { tie = "MASS0.center_x" } },
]
redshifts = [0.5, 2]
sampler = { seed = 3 }
"""
SINGLE = """\
[data]
image = "image.fits"
psf = "psf.fits"
pixel_scale = 0.1
background_rms = 0.5
[[data.region]]
shape = "circle"
radius = 1
[mass]  # the only one
profile = "SIS"
theta_E = { value = 1, min = 0.5, max = 1.5, prior = "uniform" }
[multipoles]
rms_m3 = 0.02
[truth.mass0]
theta_E = 1
"""
CLUMP = Component("SIS", {"theta_E": Free(0.02, 0.0, 0.1), "center_x": 0.9, "center_y": 0.0})


@pytest.fixture(autouse=True)
def no_layout_is_given_up(caplog):
    yield
    assert not any("layout" in record.message for record in caplog.get_records("call"))


def loaded(folder, text):
    Folder(folder)
    (folder / "job.toml").write_text(text)
    return load_job(folder / "job.toml")


def changed_lines(job, path):
    again = load_job(write_job(job, path))
    assert_same(again, job)
    lines = difflib.ndiff(job.text.splitlines(), again.text.splitlines())
    return [line for line in lines if line[0] in "+-"]


def test_a_job_without_changes_is_written_as_it_was_typed(tmp_path):
    assert job_text(loaded(tmp_path, TYPED), tmp_path, {}) == TYPED


def test_only_new_values_and_paths_are_changed(tmp_path):
    values = {"theta_E": 1 / 3 + 1, "e1": 0.15, "e2": -0.1, "center_x": 0.25}
    job = loaded(tmp_path, TYPED).with_values({f"mass0.{k}": v for k, v in values.items()})
    lines = changed_lines(job, tmp_path / "fits/best.toml")
    assert [line[2:] for line in lines if line[0] == "+"] == [
        'Image   = "../image.fits"   # drizzled',
        'PSF     = "../psf.fits"',
        "Theta_E = {Value=1.3333333333333333, min=5e-1, max=1.5}  # by eye",
        "e1 = { value = 0.15, sd = 0.2, mean = 0.1 }",
        "e2.value = -0.1",
        "value = 0.25",
    ]
    assert len(lines) == 10


def test_a_comment_stays_with_its_table(tmp_path):
    job = loaded(tmp_path, TYPED)
    text = job_text(replace(job, mass=(*job.mass, CLUMP)), tmp_path, {"mass2": "A clump."})
    before, after = TYPED.split("# From the spectrum.")
    assert text.startswith(before + '# A clump.\n[[mass]]\nprofile = "SIS"\n')
    assert text.endswith("center_y = 0.0\n\n# From the spectrum." + after)
    without_shear = TYPED[: TYPED.index("# Its neighbours")] + TYPED[TYPED.index("# From the") :]
    assert job_text(replace(job, mass=job.mass[:1]), tmp_path, {}) == without_shear
    between = replace(job, mass=(job.mass[0], CLUMP, job.mass[1]))
    assert {line[0] for line in changed_lines(between, tmp_path / "between.toml")} == {"+"}


def test_a_saved_job_keeps_its_comments_and_adds_one_only_once(tmp_path):
    job, comments = loaded(tmp_path, TYPED), {"": "Saved.", "data.psf": "A star."}
    saved = load_job(save_job(job, tmp_path / "a", comments=comments))
    assert_same(saved, job)
    assert saved.text.startswith("# Saved.\n\n# My lens.") and "# drizzled\n# A star." in saved.text
    assert saved.text.endswith(TYPED[TYPED.index("# The galaxy") :])
    assert save_job(saved, tmp_path / "b", comments=comments).read_text() == saved.text


def test_an_old_format_is_brought_up_to_date_in_place(tmp_path):
    lines = changed_lines(loaded(tmp_path, INLINE), tmp_path / "new.toml")
    assert {"+ format_version = 3  # old", '+ data.axes = "pixels"'} < set(lines)
    assert [line for line in lines if line[0] == "-"] == [
        "- format_version = 2  # old",
        "- sampler = { seed = 3 }",
    ]


@pytest.mark.parametrize("kind", ["typed", "inline", "single", "everything"])
def test_any_file_can_be_edited_into_any_other_job(tmp_path, kind):
    everything = Folder(tmp_path).write(MORE, model=MASS + EVERYTHING).read_text()
    texts = {"typed": TYPED, "inline": INLINE, "single": SINGLE, "everything": everything}
    jobs = [loaded(tmp_path, text) for text in texts.values()]
    job = jobs[list(texts).index(kind)]
    jobs += [
        replace(job, mass=(*job.mass, CLUMP), multipoles=Multipoles(0.03, 0.0), truth={}),
        replace(job, multipoles=None, redshifts=(0.3, 1.0), truth={"mass0.center_y": 0.5}),
        job.with_parameters({"mass0.theta_E": 1.0, "mass0.center_y": Tied("mass0.center_x")}),
    ]
    for number, other in enumerate(jobs):
        path = write_job(replace(other, text=texts[kind]), tmp_path / f"edits/{number}.toml")
        assert_same(load_job(path), other)


def test_several_images_keep_what_was_left_to_defaults(tmp_path):
    folder = Folder(tmp_path)
    folder.fits("other", np.random.default_rng(5).normal(1, 1, IMAGE.shape))
    rest = 'psf = "psf.fits"\npixel_scale = 0.1\nbackground_rms = 1\n'
    tables = f'[[data]]\nimage = "image.fits"\n{rest}# Red.\n[[data]]\nimage = "other.fits"\n{rest}'
    job = loaded(tmp_path, f"format_version = 3\n{tables}{MASS}")
    assert changed_lines(job, tmp_path / "same.toml") == []
    moved = job.with_values({"data1.offset_x": 0.01})
    (line,) = changed_lines(moved, tmp_path / "moved.toml")
    assert line.startswith("+ offset_x = { value = 0.01")
    saved = load_job(save_job(moved, tmp_path / "saved"))
    assert dict(saved.parameters()) == dict(moved.parameters()) and "# Red." in saved.text


def test_the_coordinates_of_a_blank_first_image_outlast_its_table(tmp_path):
    fits.writeto(tmp_path / "blank.fits", np.zeros((24, 24)), sky_header(side=24, CRPIX2=7.5))
    fits.writeto(tmp_path / "full.fits", IMAGE[:, :24], sky_header(side=24))
    tables = (
        f'# {name}\n[[data]]\nimage = "{name}.fits"\npsf = "psf.fits"\nbackground_rms = 1\n\n'
        for name in ("blank", "full")
    )
    job = loaded(tmp_path, f"format_version = 3\n\n{''.join(tables)}{MASS}")
    again = load_job(write_job(job, tmp_path / "again.toml"))
    assert_same(again, job)
    assert any(job.observation.grid.centre) and "blank" not in again.text and "# full" in again.text


def test_a_job_whose_mask_is_in_memory_is_saved_whole(tmp_path):
    Folder(tmp_path)
    job = job_from_arrays(
        str(tmp_path / "image.fits"),
        gaussian(9, 1.2),
        pixel_scale=0.1,
        background_rms=1.0,
        mask=fits.PrimaryHDU(1 - np.eye(*IMAGE.shape, dtype=np.uint8)),
        region=[{"shape": "circle", "radius": 1.0}],
        mass=[{"profile": "SIS", "theta_E": {"min": 0.5, "max": 1.5}}],
    )
    assert_same(load_job(save_job(job, tmp_path / "saved")), job)


def test_floats_keep_every_bit_and_text_stays_text():
    rng = random.Random(0)
    numbers = [-0.0, 5e-324, 1e22, np.inf, *struct.unpack("200d", rng.randbytes(1600))]
    texts = ["007", "true", r"C:\new\e", '"""', "a # b", "θ\u2028", *map(chr, range(128))]
    for old, new in itertools.pairwise([*numbers, *texts]):
        text = edited(f"x = [{literal(old)}]  # kept\n", {"x": [new]})
        assert repr(tomllib.loads(text)["x"][0]) == repr(new) and text.endswith("  # kept\n")
