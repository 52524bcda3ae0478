"""Seeded damage to what we read: each gives a result or one clear error, and never a traceback."""

import json
import logging
import os
import random
import re
import shutil
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.io import fits

from benchmarks.generated_jobs import take_through
from benchmarks.job_generator import generate
from slit_hpc import (
    job_from_arrays,
    load_job,
    load_results,
    reconstruct_source,
    register_mass_profile,
)
from slit_hpc.errors import SlitError
from slit_hpc.model.components import Component
from tests.archive_files import MASS, lens, sky_header
from tests.run_helpers import tiny_job

ROUNDS = int(os.environ.get("SLIT_HPC_FUZZ", 1))  # raise it for a longer search
STORED = Path(__file__).parent / "released" / "format_1"
VALUES = [
    *(
        "0",
        "-1",
        "1e308",
        "1e-320",
        "nan",
        "inf",
        "9" * 30,
        "true",
        '""',
        '"sky"',
        '"."',
        "[]",
        "{}",
    ),
    *("[[1]]", "[1, 2, 3]", '["a", 1]', "1979-05-27", '{ tie = "mass0" }', '"image.fits[9]"'),
    *('"psf.fits"', '"job.toml"', "{ min = 0, max = 1e-300 }", "{ sd = 1e-90, mean = 0 }"),
]


@contextmanager
def clear_outcome(what):
    try:
        yield
    except SlitError as error:
        assert "Traceback" not in str(error) and len(str(error)) > 15, what
    except Exception as error:
        raise AssertionError(what) from error


@pytest.mark.parametrize("seed", range(4 * ROUNDS))
@pytest.mark.slow
def test_jobs(tmp_path, seed):
    path, rng = generate(seed, tmp_path)[0], random.Random(seed)
    lines = path.read_text().splitlines()
    keys = ["gain", "weight_scale", "psf_header", "recenter_psf", "cutout", "mask", "sky_image"]
    for _ in range(40):
        changed, at = list(lines), rng.randrange(len(lines))
        changed[at] = rng.choice(
            [
                "",
                rng.choice(lines),
                re.sub(r"= .*", f"= {rng.choice(VALUES)}", lines[at]),
                re.sub(r"-?[\d.]+(e-?\d+)?", rng.choice(VALUES), lines[at], count=1),
                f"{lines[at]}\n{rng.choice(keys)} = {rng.choice(VALUES)}",
            ]
        )
        path.write_text("\n".join(changed))
        with clear_outcome(f"{lines[at]} -> {changed[at]}"):
            seen = load_job(path).observation
            assert np.isfinite([seen.image, seen.noise]).all() and seen.noise.min() > 0


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_masks_and_headers(tmp_path, seed):
    seen, rng = lens().job.observation, random.Random(seed)
    region = (
        'fk5\ncircle(150.1,-32.2,2")\nimage\n-box(9,9,4,2,30)\npolygon(1,1,60,2,30,60) # tag={a}\n'
    )
    cards = ["BUNIT", "CD1_1", "CRVAL2", "CTYPE1", "CUNIT1", "EPOCH", "RADESYS", "PIXSCALE", "LTV1"]
    cards += ["OVERSAMP", "EXPTIME", "MP_BAD", "EXTNAME", "LTM1_1", "GAIN"]
    for _ in range(30):
        text = list(region.replace("image", rng.choice(["image", "physical"])))
        text[rng.randrange(len(text))] = rng.choice(
            ["", "-", "9e99", ",", "(", "\n", "\0", "é", " "]
        )
        (tmp_path / "mask.reg").write_text("".join(text))
        arrays = {"image": seen.image, "psf": seen.psf, "weight_map": np.ones(seen.image.shape)}
        arrays["mask"] = np.where(seen.image > 0, rng.choice([1, -1, 2.0**70, np.inf, np.nan]), 0)
        odd = (
            rng.choice(list(arrays)),
            rng.choice(cards),
            rng.choice(["", "x", 0, -5, 1e99, True, "ELECTRONS"]),
        )
        for key, array in arrays.items():
            header = sky_header(**({odd[1]: odd[2]} if key == odd[0] else {}))
            fits.writeto(tmp_path / f"{key}.fits", array, header, "ignore", overwrite=True)
        data = {key: str(tmp_path / f"{key}.fits") for key in arrays}
        with clear_outcome(f"{odd} {''.join(text)!r}"):
            mask = rng.choice([data["mask"], str(tmp_path / "mask.reg")])
            assert job_from_arrays(**data | {"mask": mask}, mass=MASS).observation.mask.sum() >= 16


def in_place(x, y):
    x *= 0
    y *= 0
    return x, y


RETURNS = {
    "none": lambda x, y: None,
    "one array": lambda x, y: 0 * x,
    "three arrays": lambda x, y: (x, y, x),
    "short": lambda x, y: (x[1:], y[1:]),
    "columns": lambda x, y: (x[:, None], y[:, None]),
    "complex": lambda x, y: (0j * x, 0j * y),
    "text": lambda x, y: "xy",
    "table": lambda x, y: {"x": x, "y": y},
    "infinite": lambda x, y: (x / 0, y),
    "masked": lambda x, y: (np.ma.masked_less(0 * x + x, 0), y),
    "metres": lambda x, y: (x * units.m, y * units.m),
    "raises": lambda x, y: [][0],
    "exits": lambda x, y: sys.exit(0),
}
HARMLESS = {
    "in place": in_place,
    "numbers": lambda x, y: (0, 0.0),
    "lists": lambda x, y: [list(0 * x), list(0 * y)],
    "stack": lambda x, y: np.zeros((2, x.size), np.float32),
    "degrees": lambda x, y: (0 * x * units.deg, 0 * y * units.deg),
}


@pytest.mark.parametrize("name", RETURNS | HARMLESS)
def test_plugins_returns(name):
    register_mass_profile("ODD", (RETURNS | HARMLESS)[name])
    job = replace(tiny_job(), mass=(*tiny_job().mass, Component("ODD")))
    if name in HARMLESS:
        assert reconstruct_source(job, 1).chi2_nu == reconstruct_source(tiny_job(), 1).chi2_nu
    else:
        with pytest.raises(SlitError, match="the mass profile ODD"):
            reconstruct_source(job, 1)


def damage(root, rng):
    """Delete or replace one dataset, attribute or entry of the stored job."""
    names = []
    root.visit(names.append)
    odd = rng.choice([None, 0, -1, np.nan, "x", np.zeros(0), np.ones((2, 2)), 2**40])
    kind, group = rng.randrange(4), rng.choice([root, root["mcmc"]])
    if kind == 3:
        text = root["job/description"][()].decode()
        found = rng.choice(list(re.finditer(r'(?<=: )(-?[\d.]+|"\w+"|null)', text)))
        word = json.dumps(rng.choice([None, -1, 0, "x", []]))
        del root["job/description"]
        root["job/description"] = text[: found.start()] + word + text[found.end() :]
        return text[found.start() - 30 : found.end()], word
    holder, name = (
        (group.attrs, rng.choice(list(group.attrs))) if kind == 2 else (root, rng.choice(names))
    )
    if kind == 1 and isinstance(root[name], h5py.Dataset) and root[name].ndim:
        old = root[name][()]
        odd = rng.choice([old[1:], old.T, old * 0, old * np.nan, -old.astype(float)])
    del holder[name]
    if odd is not None:
        holder[name] = odd
    return name, np.shape(odd) or odd


@pytest.mark.parametrize("seed", range(3 * ROUNDS))
def test_stored_chains(tmp_path, cli, seed, caplog):
    caplog.set_level(logging.ERROR)
    case, rng = ["reweighted", "analytic", "threshold"][seed % 3], random.Random(seed)
    run = shutil.copytree(STORED / case, tmp_path / "run")
    for _ in range(12):
        shutil.copy(STORED / case / "rpix2.h5", run)
        with h5py.File(run / "rpix2.h5", "r+") as root:
            what = damage(root, rng)
        before = (run / "rpix2.h5").read_bytes()
        with clear_outcome(what):
            cli("status", run, status=None)
            assert np.isfinite(load_results(run).best_fit.chi2_nu)
        with clear_outcome(what):
            if cli("sample", run / "job.toml", "--out", run, "--steps", 10, status=None).returncode:
                assert (run / "rpix2.h5").read_bytes() == before


@pytest.mark.parametrize("seed", [4, 6])
@pytest.mark.slow
def test_generated_jobs_go_from_check_to_report(tmp_path, seed, monkeypatch, request):
    if seed != 4:
        request.getfixturevalue("undrawn")
    monkeypatch.setattr(logging.getLogger("slit_hpc"), "handlers", [])
    assert take_through(generate(seed, tmp_path)[0])[:2] == (None, 0)
    assert "mass0.theta_E" in (tmp_path / "run/report/index.html").read_text(encoding="utf-8")
