"""`status`, `combine`, `report` and `export`, as functions."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import slit_hpc
from slit_hpc.api.results import export_results
from slit_hpc.errors import InputError
from slit_hpc.results.table import aligned
from tests.run_helpers import toy_chain


def test_the_status_of_a_run_is_what_the_command_prints(tmp_path, cli):
    toy_chain(tmp_path, 2, finished=True)
    status = slit_hpc.run_status(str(tmp_path))
    finished, waiting = status.chains
    assert (finished.state, finished.steps, finished.converged) == ("finished", 200, True)
    assert (waiting.r_pix, waiting.state, waiting.ess) == (3, "not started", None)
    assert not status.converged and "r_pix 3 not started" in repr(status)
    assert cli("status", tmp_path).stdout == f"{status}\n"
    printed = cli("status", tmp_path, "--json").json["chains"]
    assert printed[0]["ess"] == finished.ess
    assert printed[1] == {"r_pix": 3, "steps": 0, "converged": False, "state": "not started"}


def test_combining_writes_the_file_and_logs_the_warnings(tmp_path, caplog):
    toy_chain(tmp_path, 2)
    combination = slit_hpc.combine_chains(str(tmp_path))
    assert combination.file == tmp_path / "posterior.h5"
    with h5py.File(combination.file) as file:
        assert np.array_equal(file["samples"], combination.samples)
    assert combination.grade == "B" and "missing r_pix 3" in caplog.text


def test_an_export_takes_the_folder_of_a_run(tmp_path):
    toy_chain(tmp_path, 2)
    assert tmp_path / "getdist" / "posterior_1.txt" in export_results(str(tmp_path), "GetDist")


def test_a_survey_has_a_status_and_its_quick_lens_has_a_report(tmp_path):
    survey = Path(__file__).parents[1] / "released" / "format_2" / "survey" / "quick"
    status = slit_hpc.run_status(survey)
    assert status.done == sum(status.grades.values()) == status.lenses > 0
    assert f"{status.done} of {status.lenses} lenses are done" in str(status)
    page = slit_hpc.write_report(survey / "lenses" / "first", tmp_path)
    assert page == tmp_path / "index.html" and "mass0.theta_E" in page.read_text(encoding="utf-8")


def test_bad_arguments_are_named(tmp_path):
    toy_chain(tmp_path, 2)
    for words, call in {
        "draws is 1;": lambda: slit_hpc.load_results(tmp_path, draws=1),
        "draws is '9';": lambda: slit_hpc.load_results(tmp_path, draws="9"),
        "plugins is 'a.py';": lambda: slit_hpc.combine_chains(tmp_path, plugins="a.py"),
        "results is of type NoneType": lambda: slit_hpc.write_report(None),
        "unknown format 'csv'": lambda: export_results(tmp_path, "csv"),
    }.items():
        with pytest.raises(InputError, match=words):
            call()
    assert [path.name for path in tmp_path.iterdir()] == ["rpix2.h5"]


def test_columns_keep_their_cells_as_they_are():
    assert aligned([["name", "x"], ["007", "1.50"]]) == "name     x\n007   1.50"
