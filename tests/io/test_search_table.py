"""The objects of `[search]`: their lines, what an edit of one means, and their place in a chain."""

import re
import tomllib
from dataclasses import replace

import pytest

from slit_hpc import load_job
from slit_hpc.errors import InputError
from slit_hpc.io.chain_store.chain_file import read_chain
from slit_hpc.io.job_writer import save_job, write_job
from slit_hpc.io.jobfile.search_table import read_search
from slit_hpc.model.job_tables import Rival, SceneObject, SearchRecord
from tests.run_helpers import tiny_job, toy_chain

OBJECTS = (
    SceneObject(0.0, -0.0, "deflector", 0.8),
    SceneObject(1.25, -0.5, "foreground", 0.2),
    SceneObject(-0.9, 0.3, "star", overrule="star"),
)
RECORD = SearchRecord(0.9, 1000.0, (Rival(0.6, 900.0, odds=0.02), Rival(2.0, 5.0)), (), OBJECTS)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return save_job(replace(tiny_job(), search=RECORD), tmp_path_factory.mktemp("search"))


def edited_objects(saved, old, new):
    text = saved.read_text()
    assert text.count(old) == 1
    return read_search(tomllib.loads(text.replace(old, new))["search"]).objects


def test_a_job_and_a_chain_keep_the_objects_and_the_odds(saved, tmp_path):
    assert load_job(saved).search == RECORD
    lines = re.findall(r'^ *\{ label = (\d), x = .* role = "(\w+)".*\},$', saved.read_text(), re.M)
    assert lines == [("1", "deflector"), ("2", "foreground"), ("3", "star")]
    chain = toy_chain(tmp_path, 2, job=replace(tiny_job(), search=RECORD))
    assert read_chain(chain.path).job.search == RECORD
    assert not any(each.is_pending for each in OBJECTS)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"foreground"', '"foreground", overrule = "Star"', (1.25, "foreground", "star")),
        ('"foreground"', '"star"', (1.25, "foreground", "star")),
        ('"foreground"', '"star", overrule = "star"', (1.25, "foreground", "star")),
        ('role = "foreground"', 'overrule = "star"', (1.25, "foreground", "star")),
        ('role = "star"', 'role = "defect"', (-0.9, "star", "defect")),
        ('overrule = "star"', 'overrule = "image"', (-0.9, "star", "image")),
        ("x = 1.25", "x = 1.5", (1.5, "", "foreground")),
        ("objects = [", 'objects = [{ x = 1, y = 1, overrule = "star" },', (1.0, "", "star")),
        ("objects = [", 'objects = [{ x = 1, y = 1, role = "star" },', (1.0, "", "star")),
    ],
)
def test_every_edit_of_a_role_or_a_place_is_an_overrule(saved, old, new, expected):
    objects = edited_objects(saved, old, new)
    assert [(o.x, o.role, o.overrule) for o in objects if o.is_pending] == [expected]


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ('role = "stars"', r'search.objects1.role = "stars": unknown; did you mean star\?'),
        ('role = "star", overrule = "defect"', "objects1.overrule .* role was changed too"),
        ('overule = "star"', "did you mean overrule"),
        ("role = 1", "objects1.role = 1: unknown; allowed: deflector, foreground, star"),
    ],
)
def test_a_line_that_makes_no_sense_is_refused(saved, new, message):
    with pytest.raises(InputError, match=message):
        edited_objects(saved, 'role = "foreground"', new)


def test_a_job_that_is_written_again_keeps_an_overrule_that_waits(saved):
    edited = saved.with_name("edited.toml")
    edited.write_text(saved.read_text().replace('"foreground"', '"defect"'))
    job = load_job(edited)
    for name, text in ("typed.toml", job.text), ("plain.toml", ""):
        copy = load_job(write_job(replace(job, text=text), saved.with_name(name)))
        assert copy.search.objects[1] == replace(OBJECTS[1], overrule="defect")
