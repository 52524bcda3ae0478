"""`run_survey` from Python, with the stand-ins for the two fits that the folder's tests use."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.table import MaskedColumn, Table

from slit_hpc import InputError, run_survey
from slit_hpc.parallel.launch import open_pool
from slit_hpc.workflows.survey.fitting import fit_job
from tests.survey_helpers import results, start
from tests.workflows.test_survey_folder import THETA, home, survey  # noqa: F401


@pytest.fixture
def at_home(home, survey, monkeypatch):  # noqa: F811
    """Works in the folder of the stand-ins' images, and returns the command's survey."""
    monkeypatch.chdir(home)
    return survey


def test_a_table_gives_the_survey_that_its_file_gives(at_home):
    table = Table({"name": ["007", "Zoë", "c", "d"], "image": [Path(f"raw/{n}") for n in "abcx"]})
    table["z_lens"] = MaskedColumn([0.3, 9, 0.5, 0.5], mask=[False, True, False, False])
    table["pixel_scale"] = [50] * 4 * units.mas
    table["sigma"] = [200, 210, 220, 230] * units.km / units.s
    done = run_survey(table, "out", z_lens=0.4, z_source=2, r_pix=np.int64(2))
    assert repr(done) == "<SurveyResults: 4 of 4 lenses done (3 A, 0 B, 1 C)>"
    assert list(done.table["name"]) == ["007", "Zoë", "c", "d"]
    assert done.table[THETA].tolist() == [1, 2, 3, None] and done.table[THETA].unit == "arcsec"
    assert list(done.table["z_lens"]) == [0.3, 0.4, 0.5, 0.5]
    assert done.table["sigma"].quantity[1] == 210 * units.km / units.s
    assert done.table.colnames == list(results(done.catalogue.parent, ())["c"])
    assert (done.population.lenses, done.population.mean) == (3, pytest.approx(2, abs=0.5))
    assert done.gallery.exists() and not done.shortfall
    rows = "007,raw/a,0.3 Zoë,raw/b,0.4 c,raw/c,0.5"
    flags = "--pixel-scale", 0.05, "--z-source", 2, "--r-pix", 2
    assert "0 of 3 lenses to fit" in at_home(rows, *flags, columns=",z_lens").stderr


def test_a_quick_fit_has_the_values_and_the_derived_quantities_of_optimize(cli, undrawn, tmp_path):
    (tmp_path / "image").write_text("3")
    start([{"image": tmp_path / "image"}], tmp_path / "job.toml", ())
    with open_pool() as pool:
        outcome = fit_job(pool, tmp_path, quick=True)
    printed = cli("optimize", tmp_path / "job.toml", "--json").json
    assert (outcome.grade, outcome.reasons) == (printed["grade"], printed["warnings"])
    assert 3 < outcome.values.pop("source.magnification")[0] < 40
    rows = printed["parameters"] | printed["derived"]
    assert outcome.values == {name: (row["value"], row["sd"]) for name, row in rows.items()}
    assert "mass0.einstein_mass" in rows


def test_a_lenss_options_have_the_digest_that_existing_folders_hold(at_home):
    Path("c.csv").write_text(
        "name,image,psf,noise_map,pixel_scale,psf_supersampling,center,cutout,ra,dec,size,"
        "theta_e,lens_light,z_lens,z_source,axes,zero_point\n"
        "x,raw/a[SCI],raw/b,raw/c[ERR],0.05,2,0.1 -0.2,40 50 64,10:00:24,-2,80,"
        "1,no,0.3,2,pixels,25\n"
        "y,raw/a,,,,,0 0\n"
    )
    shared = {"gain": 2, "free_slope": True, "ra": "150.10", "dec": "2", "mask": Path("raw/c")}
    run_survey("c.csv", "out", r_pix=[3, 2], **shared)
    lenses = json.loads(Path("out/lenses.json").read_text())["lenses"]
    assert [(lens["recipe"], lens["own"]) for lens in lenses] == [
        ("23a4ff479da63f9522098b7d31515c90", {}),
        ("69e0790bfb08e90a1a3c276c3f41d8a1", {}),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_minute": 1}, r"unknown option 'max_minute'; did you mean max_minutes\?"),
        ({"max_memory": 0}, "max_memory is 0; allowed: a number > 0"),
        ({"r_pix": [2, 0.5]}, "r_pix is 0.5; allowed: a number >= 1"),
        ({"population_grades": "C"}, "allowed: 'A' or 'AB'"),
        ({"mask": np.ones((9, 9))}, "mask is .*; allowed: one bare number, or one file"),
        ({"psf": "gone.fits"}, "^psf: no such file"),
        ({"catalogue": Table({"id": [1]})}, "the table: it has no column 'name'"),
    ],
)
def test_a_bad_argument_is_refused_before_anything_is_written(at_home, options, message):
    table = Table({"name": ["a"], "image": ["raw/a"]})
    with pytest.raises(InputError, match=message):
        run_survey(**{"catalogue": table, "out": "out", **options})
    assert not Path("out").exists()
