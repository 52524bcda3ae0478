"""The scans, the evidence and the calibration that the second release stored."""

import shutil
from pathlib import Path

import pytest

from slit_hpc import load_job
from slit_hpc.results.report.additions import additions
from slit_hpc.version import LIKELIHOOD

DATA = Path(__file__).parent.parent / "released" / "format_2"
JOB = DATA / "one_band" / "job.toml"


def test_they_open_whole_in_their_own_run_but_not_as_current():
    scan, free_form, evidence = sections = list(additions(JOB.parent, load_job(JOB), 1))
    assert scan.picture == (JOB.parent / "scan" / "scan.png").read_bytes() and free_form.picture
    assert "The highest has 1.9" in scan.notes[-1]
    assert [row[1] for row in evidence.table[1:]] == ["1882.52", "1848.58"]
    assert all(
        "unverified" in section.title and "did not record" in section.notes[0]
        for section in sections
    )


def test_a_run_of_today_does_not_show_them():
    sections = list(additions(JOB.parent, load_job(JOB), LIKELIHOOD))
    assert len(sections) == 3 and not any(section.table or section.picture for section in sections)
    assert all("under likelihood 1" in section.notes[0] for section in sections)


@pytest.mark.parametrize(
    ("folder", "words"),
    [
        ("one_band/scan", ["scan", JOB]),
        ("one_band/evidence", ["evidence", JOB]),
        (
            "calibration",
            ["calibrate", "--mocks", 1, "--camera", "ir", "--pixels", 32, "--theta-e", 0.7],
        ),
    ],
)
def test_they_are_not_resumed_and_nothing_is_lost(folder, words, cli, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}

    out = shutil.copytree(DATA / folder, tmp_path / "out")
    before, said = contents(), cli(*words, "--out", out, status=2).stderr
    assert "under likelihood 1" in said and "another --out" in said and contents() == before
