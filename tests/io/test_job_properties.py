"""Whatever is done to a job or its files, it loads to something sound or raises InputError."""

import copy
import os
import random
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from slit_hpc import InputError, load_job
from slit_hpc.data import reader as data_table
from slit_hpc.io.job_writer import write_job
from slit_hpc.io.jobfile.toml_values import literal
from slit_hpc.model.parameters import ParameterSpace
from tests.io.test_job_writer import EVERYTHING, MORE
from tests.job_files import IMAGE, MASS, Folder, assert_same

TRIALS = int(os.environ.get("SLIT_HPC_TRIALS", 250))
VALUES = (
    *(0, 1, -1, 3, 0.5, 1e-300, 1e300, 10**400, float("nan"), float("inf"), True, "", "sky"),
    *("x" * 5000, "\0", "psf.fits", "image.fits[9]", ".", "mass0.e2", [], [[]], [1, "a"], [1, 2]),
    *([[1]], [[1, 2], [3]], [[1e300, 0], [0, 1e300]], [{}], {}, {"min": 0, "max": 1e-320}),
)
KEYS = (*data_table.KEYS, "value", "tie", "sd", "size", "ra", "dec", "rays", "plugins", "profile")

pytestmark = pytest.mark.filterwarnings("error")


def loads_soundly(path):
    try:
        job = load_job(path)
    except InputError as error:
        assert str(path) in str(error) and "\n" not in str(error)
        return False
    observation, space = job.observation, ParameterSpace(job)
    assert np.isfinite(
        [
            observation.image,
            observation.noise,
            observation.noise**-2,
            *observation.grid.coordinates(),
        ]
    ).all()
    assert (
        observation.noise.min() > 0
        and observation.mask.any()
        and observation.psf.sum() == pytest.approx(1)
    )
    assert np.isfinite(space.log_prior(space.start))
    for written in job, replace(job, text=""):  # as an edit of the user's file, and afresh
        again = write_job(written, path.with_name("again.toml"), overwrite=True)
        assert_same(load_job(again), job)
    return True


def tables(node):
    if isinstance(node, dict):
        yield node
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from tables(child)


@pytest.mark.slow
def test_changed_values(tmp_path):
    path, rng = Folder(tmp_path).write(MORE, model=MASS + EVERYTHING), random.Random(0)
    clean, outcomes = tomllib.loads(path.read_text()), set()
    for _ in range(TRIALS):
        document = copy.deepcopy(clean)
        table = rng.choice([*tables(document), *[document["data"]] * 6])
        key = rng.choice([*table, *table, *rng.sample(KEYS, len(table) // 2 + 1)])
        table[key] = rng.choice(VALUES)
        if rng.random() < 0.15:
            del table[key]
        path.write_text("\n".join(f"{k} = {literal(v)}" for k, v in document.items()))
        outcomes.add(loads_soundly(path))
    assert outcomes == {True, False}


@pytest.mark.parametrize("name", ["job.toml", pytest.param("image.fits", marks=pytest.mark.slow)])
def test_changed_bytes(tmp_path, name):
    folder, rng = Folder(tmp_path), random.Random(1)
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": -5.0}
    folder.fits("image", IMAGE, **cards, CD1_1=-2e-5, CD2_2=2e-5, BSCALE=1.0)
    job = folder.write(
        MORE, data='image = "image.fits"\npsf = "psf.fits"\n', model=MASS + EVERYTHING
    )
    clean, outcomes = (tmp_path / name).read_bytes(), set()
    places = [i for i, byte in enumerate(clean[:2880]) if byte != 32]
    for _ in range(TRIALS // 2):
        raw, at = bytearray(clean), rng.choice(places)
        raw[at] = rng.choice([rng.randrange(256), *b"09-.E' \n"])
        (tmp_path / name).write_bytes(raw if rng.random() < 0.9 else raw[:at])
        outcomes.add(loads_soundly(job))
    assert outcomes == {True, False}
