"""Overruling a role, by a flag or in the job, and what a second search keeps of the job.

The lens is searched for once. After that a stand-in replays that search with a known scene, in
which an object is masked unless it is a deflector, and notes what it was given.
"""

import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_array_equal

from slit_hpc import InputError, Posterior, find_lens, fit_lens, load_job, preview_lens, save_job
from slit_hpc.data.catalogue.lenses import read_catalogue
from slit_hpc.model.components import Free
from slit_hpc.model.job_tables import ROLES, SceneObject
from slit_hpc.model.quasar import Quasar, TimeDelays
from slit_hpc.search.first_look import first_look
from slit_hpc.search.look import Hints
from slit_hpc.workflows.starter import finding
from slit_hpc.workflows.starter.overrules import standing_roles
from tests.archive_files import lens

RAW = lens().job.observation
X, Y = RAW.grid.coordinates()
OPTIONS = {"pixel_scale": 0.08, "theta_e": 0.9, "lens_light": False}
SCENE = (SceneObject(0.0, 0.0, "deflector", 0.5), SceneObject(1.2, -0.4, "foreground", 0.2))


def near(x, y, radius=0.2):
    return np.hypot(X - x, Y - y) < radius


@pytest.fixture(scope="module")
def look():
    whole = replace(RAW, mask=np.ones_like(RAW.mask))
    return first_look([whole], Hints(None, 0.9, False))[0]


@pytest.fixture
def searches(look, monkeypatch, tmp_path):
    """The observation and the hints of each search. The folder holds image.fits and psf.fits."""
    calls = []

    def replay(observations, hints):
        calls.append((observations[0], hints))
        objects = list(SCENE)
        for x, y, role in hints.roles:
            objects = [o for o in objects if np.hypot(o.x - x, o.y - y) > 0.2]
            objects.append(SceneObject(x, y, role, 0.2, role))
        masked = np.any([near(o.x, o.y) & (o.role != "deflector") for o in objects], axis=0)
        record = replace(look.record, objects=tuple(objects))
        return [replace(look, record=record, usable=o.mask & ~masked) for o in observations]

    monkeypatch.setattr(finding, "first_look", replay)
    monkeypatch.chdir(tmp_path)
    fits.writeto("image.fits", RAW.image)
    fits.writeto("psf.fits", RAW.psf)
    return calls


def edit(path, *pairs):
    text = Path(path).read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new, 1)
    Path(path).write_text(text)


def test_flags_reach_the_search_and_the_objects_are_listed(searches, cli, undrawn):
    words = "init", "--role", -1, 1, "Star", "image.fits", "psf.fits", "--pixel-scale", 0.08
    words += "--role", 1.2, -0.4, "second-source", "--force"
    text = cli(*words).stdout
    assert searches[-1][1].roles == ((-1, 1, "star"), (1.2, -0.4, "second_source"))
    assert re.search(r"deflector +1 at \(0.00, 0.00\)\nstar +2\* at \(-1.00, 1.00\)", text)
    listed = [(o["label"], o["x"], o["role"]) for o in cli(*words, "--json").json["objects"]]
    assert listed == [(1, 0, "deflector"), (2, -1, "star"), (3, 1.2, "second_source")]
    assert "--role: the role 'sun'" in cli(*words, "--role", 0, 1, "sun", status=2).stderr
    find_lens("image.fits", "psf.fits", roles=[(500 * units.mas, 1, "defect")], **OPTIONS)
    assert searches[-1][1].roles == ((0.5, 1, "defect"),)


def test_a_catalogue_has_a_column_of_roles(searches):
    cells = ["1.2 -0.4 star; 0 2 Defect", "[(1.2, -0.4, 'star'), (0, 2, 'defect')]", "1 star", ""]
    cells.append("1 1 sun")
    table = Table({"name": [*"abcde"], "image": ["image.fits"] * 5, "Role": cells})
    a, b, c, d, e = read_catalogue(table, {})
    assert a.rows[0]["roles"] == b.rows[0]["roles"] == [[1.2, -0.4, "star"], [0, 2, "defect"]]
    assert "is not x, y and a role" in c.problem and "'sun' is unknown" in e.problem
    assert d.rows[0]["roles"] is None


def test_an_edited_role_is_refused_until_init_has_applied_it(searches, cli, undrawn, tmp_path):
    first = find_lens("image.fits", "psf.fits", out="a lens/job.toml", **OPTIONS)
    path = tmp_path / "a lens/job.toml"
    assert not first.observation.mask[near(1.2, -0.4)].any()
    edit(path, ('role = "foreground"', 'role = "deflector"'))
    for words in ("optimize", path), ("sample", path, "--out", "run"), ("check", path):
        assert f"slit-hpc init '{path}' --force" in cli(*words, status=2).stderr
    with pytest.raises(InputError, match=r"find_lens\(job\)"):
        fit_lens(replace(load_job(path), path=None))
    with pytest.raises(InputError, match='asks for "deflector" at'):
        Posterior(load_job(path))
    assert "already exists" in cli("init", path, status=2).stderr
    assert "edit [data]" in cli("init", path, "--force", "--gain", 2, status=2).stderr
    typed = path.read_text()
    done = cli("init", path, "--force")
    observation, hints = searches[-1]
    assert hints == Hints(None, 0.9, False, ((1.2, -0.4, "deflector"),)) and observation.mask.all()
    job = load_job(path)
    assert job.search.objects[1] == SceneObject(1.2, -0.4, "deflector", 0.2, "deflector")
    assert job.observation.mask[near(1.2, -0.4)].all()
    assert_array_equal(job.observation.noise, first.observation.noise)
    assert path.with_name("job_earlier1.toml").read_text() == typed
    assert "job_earlier1.toml" in done.stdout and "replaced" not in done.stderr
    assert not Path("job.toml").exists()
    cli("check", path, "--quick")


def test_a_second_search_keeps_what_the_user_typed_or_says_so(searches, undrawn, caplog):
    Path("own.reg").write_text("image\ncircle(20,32,2)\n")
    options = {"mask": "own.reg", "free_slope": True, "z_lens": 0.3, "z_source": 2, **OPTIONS}
    find_lens("image.fits", "psf.fits", out=".", no_multipoles=True, **options)
    own = searches[-1][0].mask
    with fits.open("job_mask.fits", "update") as mask:
        mask[0].data[near(0, -1)] = 0
    circle = '{ shape = "circle", center = [0, 1], radius = 0.2, exclude = true },'
    text = re.sub(
        r"(?m)^gamma = .*", "gamma = { min = 1.9, max = 2.2 }", Path("job.toml").read_text()
    )
    Path("job.toml").write_text(text + "\n[sampler]\nseed = 7\n")
    edit(
        "job.toml",
        ("region = [", f"region = [{circle}"),
        ("r_pix = [2, 3]", "r_pix = [4]"),
        ("objects = [", 'objects = [{ x = 1.2, y = -0.4, overrule = "deflector" },'),
        ("ra_0 = 0.0", "ra_0 = 0.5"),
    )
    before = load_job("job.toml")
    starter = preview_lens("job.toml", out="again.toml")
    assert 0 < (~own).sum() < 20
    assert_array_equal(searches[-1][0].mask, own & ~near(0, -1))
    job = load_job("again.toml")
    assert_array_equal(job.observation.mask, before.observation.mask | near(1.2, -0.4))
    assert (job.source.r_pix, job.sampler.seed, job.redshifts) == ((4,), 7, (0.3, 2))
    assert job.free()["mass0.gamma"] == Free(2.05, 1.9, 2.2) and job.multipoles is None
    assert [w for w in starter.warnings if "replaced mass1," in w and w in caplog.text]
    # An applied overrule stands, and the user's mask and region outlast a third search too.
    third = find_lens(job, roles=[(-1, -1, "star")])
    assert searches[-1][1].roles == ((1.2, -0.4, "deflector"), (-1, -1, "star"))
    assert_array_equal(third.observation.mask, job.observation.mask & ~near(-1, -1))


def test_a_job_from_arrays_can_be_unmasked_in_memory_and_once_it_is_saved(searches):
    own = ~near(0, 1)
    job = find_lens(RAW.image, RAW.psf, mask=own, **OPTIONS)
    for given in job, save_job(job, "saved"):
        again = find_lens(given, roles=[(1.2, -0.4, "deflector")])
        assert_array_equal(searches[-1][0].mask, own)
        assert_array_equal(again.observation.mask, job.observation.mask | near(1.2, -0.4))
    with pytest.raises(InputError, match="no longer has the files or the arrays"):
        find_lens(job.with_observation(RAW))


def test_a_mask_without_its_header_and_a_redrawn_region_are_kept_whole(searches, undrawn):
    find_lens("image.fits", "psf.fits", out=".", **OPTIONS)
    fits.writeto("job_mask.fits", fits.getdata("job_mask.fits"), overwrite=True)
    annulus = 'region = [{ shape = "annulus", inner_radius = 0.4, outer_radius = 1.3 }]'
    text = re.sub(r"(?ms)^region = \[.*?\]$", annulus, Path("job.toml").read_text())
    Path("job.toml").write_text(text)
    before, starter = load_job("job.toml"), preview_lens("job.toml")
    assert_array_equal(starter.job.observation.mask, before.observation.mask)
    assert re.search("regions to fit were kept.*all of data.mask was kept", str(starter.warnings))


def test_the_users_mask_file_is_never_replaced_whatever_its_name(searches, undrawn):
    fits.writeto("job_mask.fits", (~near(0, 1)).astype("u1"))
    content = Path("job_mask.fits").read_bytes()
    find_lens("image.fits", "psf.fits", mask="job_mask.fits", out=".", **OPTIONS)
    job = find_lens("job.toml", out=".", force=True)
    assert Path("job_mask.fits").read_bytes() == content
    assert job.origin.data["mask"].endswith("job_mask-2.fits")


@pytest.mark.slow
def test_bands_keep_their_names_and_their_relations(searches, undrawn):
    other = np.random.default_rng(1).normal(lens().truth.lensed_source, RAW.noise)
    find_lens(bands={"g": (RAW.image, RAW.psf), "r": (other, RAW.psf)}, out=".", **OPTIONS)
    edit(
        "job.toml",
        ('name = "r"', 'name = "r"\nsame_source_as = "g"'),
        ('"foreground"', '"deflector"'),
    )
    before = load_job("job.toml")
    find_lens("job.toml", out="job.toml", force=True)
    for band, earlier in zip(load_job("job.toml").images, before.images, strict=True):
        assert band.settings == earlier.settings
        assert_array_equal(band.observation.image, earlier.observation.image)
        assert band.observation.mask.sum() > earlier.observation.mask.sum()


def test_time_delays_follow_their_images_if_the_letters_change(searches, look, monkeypatch):
    places = (0.9, 0.1), (-0.8, 0.2), (0.1, -0.9)
    job = find_lens("image.fits", "psf.fits", z_lens=0.3, z_source=2, **OPTIONS)
    delays = TimeDelays("A", ("B", "C"), (5.0, 9.0), ((1.0, 0.0), (0.0, 4.0)))
    job = replace(job, quasar=Quasar(places, 0.02), time_delays=delays)
    monkeypatch.setattr(finding, "quasar_look", lambda *_: [replace(look, points=places[::-1])])
    monkeypatch.setattr("slit_hpc.workflows.starter.opening.with_quasars_psf", lambda *a: a[:2])
    again = find_lens(job)
    assert again.quasar == Quasar(places[::-1], 0.02)
    assert again.time_delays == replace(delays, reference="C", images=("B", "A"))


def test_the_latest_role_of_an_object_counts():
    applied = SceneObject(2.0, 0.0, "star", 0.5, "star")
    added = SceneObject(2.3, 0.0, "", overrule="defect")
    assert standing_roles([added, applied], [], 0.05) == [(2.3, 0, "defect")]
    assert standing_roles([added, applied], [(1.8, 0, "image")], 0.05) == [(1.8, 0, "image")]
    assert len(standing_roles([applied], [(2.6, 0, "image")], 0.05)) == 2


def test_a_search_that_ignores_a_role_is_an_error(searches, look, monkeypatch):
    monkeypatch.setattr(finding, "first_look", lambda *_: [look])
    with pytest.raises(InputError, match='could not give the role "star" at'):
        find_lens("image.fits", "psf.fits", roles=[(1, 1, "star")], **OPTIONS)


def test_the_preview_marks_a_crowd_with_labels_that_do_not_collide(searches):
    places = np.round(np.random.default_rng(3).uniform(-2.4, 2.4, (24, 2)), 2).tolist()
    objects = [SCENE[0], *(SceneObject(*p, ROLES[i % 6], 0.1) for i, p in enumerate(places))]
    objects[3] = replace(objects[3], overrule=objects[3].role)
    starter = preview_lens("image.fits", "psf.fits", **OPTIONS)
    look = replace(starter.looks[0], record=replace(starter.job.search, objects=tuple(objects)))
    figure = replace(starter, looks=(look,)).plot()
    figure.draw_without_rendering()
    axes, legend = figure.axes[0], figure.legends[0]
    shapes = {h.get_label(): h.get_marker() for h in legend.legend_handles}
    assert len({shapes[role] for role in ROLES}) == len(ROLES)
    marks = [(*m.get_xydata()[0], m.get_marker()) for m in axes.lines if len(m.get_xdata()) == 1]
    assert marks == [(o.x, o.y, shapes[o.role]) for o in objects]
    labels = [(text.get_text(), text.xy) for text in axes.texts]
    assert labels == [(f"{i}{'*' * (i == 4)}", (o.x, o.y)) for i, o in enumerate(objects, 1)]
    boxes = [text.get_window_extent() for text in axes.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(axes.bbox.contains(*corner) for box in boxes for corner in box.corners())
