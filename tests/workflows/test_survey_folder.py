"""A survey's folder through edits, moves, kills and full disks, with stand-ins for the two fits.

An "image" is a text file with the number that its fit gives as the Einstein radius.
"""

import json
import logging
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from slit_hpc.io.atomic import replacing
from slit_hpc.version import LIKELIHOOD
from slit_hpc.workflows.survey import starting, visit
from slit_hpc.workflows.survey.record import Outcome
from tests.conftest import ROOT
from tests.survey_helpers import results

PINNED = ROOT / "tests/released/format_2/survey"
THETA = "mass0.theta_E"


def start(rows, path, r_pix):
    if Path(rows[0]["image"]).read_text() == "refuse":
        raise ValueError("this is no lens")
    path.parent.mkdir()
    path.with_name("job_mask.fits").write_text("mask")
    text = f'# from init\n[data]\nimage = "{rows[0]["image"]}"\nmask = "job_mask.fits"\n'
    if rows[0]["z_lens"]:
        text += f"[redshifts]\nlens = {rows[0]['z_lens']}\nsource = {rows[0]['z_source']}\n"
    path.write_text(text)


def fit_job(pool, folder, quick):
    job = tomllib.loads((folder / "job.toml").read_text())
    names = [job["data"]["image"], *job.get("plugins", [])]
    if (word := (folder / names[0]).read_text()) == "full":
        with replacing(folder / "fit.jpg"), open("/dev/full", "w") as disk:
            disk.write(word)
    theta = sum(float((folder / name).read_text()) for name in names)
    values = {THETA: (theta, 0.01), "mass0.gamma": (theta, 0.1)}
    facts = {f"z_{key}": z for key, z in job.get("redshifts", {}).items()}
    slope = [theta], 0.1, 0.0, 9.0
    logging.getLogger("slit_hpc.fit").warning("a remark of the fit")
    return Outcome("AB"[theta > 4], [], "laplace" if quick else "chain", values, facts, slope)


class SameProcess:
    peak = 0.0

    def run(self, task, deadline, megabytes):
        logger = logging.getLogger("slit_hpc")
        handlers = logger.handlers
        try:
            return task()
        finally:
            logger.handlers = handlers

    def close(self):
        pass


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home/raw").mkdir(parents=True)
    for name, theta in {"a": 1, "b": 2, "c": 3}.items():
        (tmp_path / f"home/raw/{name}").write_text(str(theta))
    return tmp_path / "home"


@pytest.fixture
def survey(cli, home, monkeypatch):
    """Runs a survey of those rows, and returns the run with its table as `rows`."""
    monkeypatch.setattr(starting, "start_from_rows", start)
    monkeypatch.setattr(visit, "ChildProcess", SameProcess)
    monkeypatch.setattr("slit_hpc.workflows.survey.fitting.fit_job", fit_job)

    def run(rows="a,raw/a", *flags, at=home, columns="", status=0):
        (at / "lenses.csv").write_text("\n".join([f"name,image{columns}", *rows.split()]))
        done = cli("survey", at / "lenses.csv", "--out", at / "out", *flags, status=status)
        done.rows = results(at / "out")
        done.thetas = {name: float(row[THETA]) for name, row in done.rows.items() if row[THETA]}
        return done

    return run


def edit(job, before="", after=""):
    job.write_text(f"# mine\n{before}\n{job.read_text()}{after}")


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_results_stay_while_their_images_are_away(survey, home):
    before = survey("a,raw/a b,raw/b", "--quick").thetas
    (home / "raw").rename(home / "unmounted")
    away = survey("a,raw/a b,raw/b", "--quick")
    assert away.thetas == before == {"a": 1, "b": 2} and "a file is away" in away.rows["a"]["notes"]
    asked_more = survey("a,raw/a b,raw/other", status=1)
    assert asked_more.thetas == {"a": 1} and "no such file" in asked_more.rows["b"]["reason"]
    (home / "unmounted").rename(home / "raw")
    back = survey("a,raw/a b,raw/b", "--quick")
    assert back.thetas == before and "0 of 2 lenses to fit" in back.stderr


def test_a_shorter_catalogue_loses_no_row(survey):
    whole = survey("a,raw/a,x b,raw/b,y c,raw/c,z d,gone,w", "--json", columns=",field")
    short = survey("b,raw/b,y", "--json", columns=",field")
    assert list(short.rows.items()) == list(whole.rows.items()) and short.json == whole.json
    assert whole.json["population"]["lenses"] == 3 and short.rows["d"]["field"] == "w"
    assert list(survey("b,raw/b", "--only-listed").rows) == ["b"]


def test_a_hand_made_job_is_fitted_where_init_failed(survey, home):
    (home / "raw/a").write_text("refuse")
    assert "this is no lens" in survey().rows["a"]["reason"]
    (job := home / "out/lenses/a/job.toml").write_text("# mine\n[data]\nimage = '../../../raw/c'\n")
    done = survey("a,raw/a,0.5,2", columns=",z_lens,z_source")
    assert done.thetas == {"a": 3} and "by hand" in done.rows["a"]["notes"]
    assert job.read_text().startswith("# mine") and "source = 2.0" in job.read_text()


def test_an_edited_job_takes_new_redshifts_and_keeps_its_edits(survey, home):
    survey("a,raw/a,0.3,1", columns=",z_lens,z_source")
    edit(job := home / "out/lenses/a/job.toml")
    done = survey("a,raw/a,0.4,1", "--r-pix", 4, "--gain", 2, columns=",z_lens,z_source")
    stated = tomllib.loads(job.read_text())
    assert stated["redshifts"] == {"lens": 0.4, "source": 1} and stated["source"]["r_pix"] == [4]
    assert job.read_text().startswith("# mine") and done.rows["a"]["z_lens"] == "0.4"
    assert "change of gain did not reach" in done.rows["a"]["notes"]
    earlier = json.loads(job.with_name("earlier1").joinpath("result.json").read_text())
    assert earlier["outcome"]["facts"]["z_lens"] == 0.3


@pytest.mark.parametrize(
    ("row", "theta", "is_kept"),
    [("a,raw/a,10.0001,0", 1, True), ("a,raw/a,10.01,0", 1, False), ("a,raw/b,10,0", 2, False)],
)
def test_an_edited_job_is_not_fitted_for_another_lens(survey, home, row, theta, is_kept):
    survey("a,raw/a,10,0", columns=",ra,dec")
    edit(job := home / "out/lenses/a/job.toml")
    assert survey(row, columns=",ra,dec").thetas == {"a": theta}
    assert ("# mine" in job.read_text()) == is_kept
    assert is_kept or "# mine" in (job.parent / "earlier1/job.toml").read_text()


@pytest.mark.parametrize("moved", ["home", "home/out", "home/raw"])
def test_an_edited_job_follows_a_move(survey, home, tmp_path, moved):
    survey()
    (home / "extra.py").write_text("0.5")
    edit(home / "out/lenses/a/job.toml", f'plugins = ["{home}/extra.py"]')
    assert survey().thetas == {"a": 1.5}
    there = tmp_path / "far/away"
    (target := there / os.path.relpath(tmp_path / moved, home)).resolve().parent.mkdir(parents=True)
    (tmp_path / moved).rename(target.resolve())
    at = home if moved == "home/raw" else there
    row = f"a,{home if moved == 'home/out' else there}/raw/a"
    assert "0 of 1 lenses to fit" in survey(row, at=at).stderr
    ((there if moved == "home" else home) / "extra.py").write_text("0.25")
    assert survey(row, at=at).thetas == {"a": 1.25}
    assert (at / "out/lenses/a/job.toml").read_text().startswith("# mine")


def test_a_starter_job_names_its_files_so_that_they_can_move_with_it(survey, home):
    survey()
    assert 'image = "../../../raw/a"' in (home / "out/lenses/a/job.toml").read_text()
    assert sorted(os.listdir(home / "out/lenses/a")) == ["job.toml", "job_mask.fits", "result.json"]


@pytest.mark.parametrize("name", ["raw/a", "raw/c", "out/lenses/a/job_mask.fits"])
def test_a_result_is_stale_once_any_file_behind_it_has_changed(survey, home, cli, name):
    survey("a,raw/a", "--quick")
    edit(home / "out/lenses/a/job.toml", 'plugins = ["../../../raw/c"]')
    survey("a,raw/a", "--quick")
    path, status = home / name, (home / name).stat()
    path.write_text("5" * status.st_size)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))  # as `cp -p` or tar would
    assert cli("status", home / "out", "--json").json["done"] == 0
    assert f"{path.name} has changed" in cli("report", home / "out/lenses/a", status=2).stderr
    assert "1 of 1 lenses to fit" in survey("a,raw/a", "--quick").stderr


def test_status_counts_the_lenses_that_a_killed_survey_had_finished(survey, home, cli):
    survey("a,raw/a b,raw/b")
    shutil.rmtree(home / "out/lenses")
    code = """if True:
        import os, tests.workflows.test_survey_folder as stand_ins
        from slit_hpc.commands.main import run_command
        from slit_hpc.workflows.survey import fitting, ledger, starting, visit
        ledger.Ledger.publish = lambda *_: None
        starting.start_from_rows, visit.ChildProcess = stand_ins.start, stand_ins.SameProcess
        kill = lambda: os.kill(os.getpid(), 9)
        fitting.fit_job = lambda *a: kill() if a[1].name == "b" else stand_ins.fit_job(*a)
        run_command("survey")
    """
    words = sys.executable, "-c", code, home / "lenses.csv", "--out", home / "out"
    assert subprocess.run(words, cwd=ROOT, capture_output=True).returncode == -9
    assert "1 of 2 lenses are done" in cli("status", home / "out").stdout
    assert "1 of 2 lenses to fit" in survey("a,raw/a b,raw/b").stderr
    assert not [*home.glob("out/**/.*"), *home.glob("out/lenses/*/earlier*")]


def test_a_full_disk_fails_the_run_and_the_lens_is_tried_again(survey, home):
    (home / "raw/b").write_text("full")
    for count in 2, 1:
        done = survey("a,raw/a b,raw/b", status=1)
        assert f"{count} of 2 lenses to fit" in done.stderr and done.thetas == {"a": 1}
        assert "No space left" in done.stderr.splitlines()[-1]


def test_an_empty_population_has_its_reason(survey, home):
    (home / "raw/c").write_text("5")
    done = survey("a,raw/a b,raw/b c,raw/c", "--json")
    assert done.json["population"] is None
    assert done.json["no_population"].endswith("and has 2; --population-grades AB would add 1")


def test_a_quick_fit_has_a_report_with_every_warning(survey, home, cli):
    assert survey("<b>,raw/a", "--quick").rows["<b>"]["notes"] == "A remark of the fit."
    done = cli("report", next(home.glob("out/lenses/*")), "--json").json
    assert (done["grade"], done["parameters"][THETA]["mean"]) == ("A", 1)
    assert "A remark of the fit." in Path(done["page"]).read_text(encoding="utf-8")
    assert "whole survey" in cli("report", home / "out", status=2).stderr


@pytest.mark.parametrize("kind", ["quick", "chains"])
def test_a_survey_of_another_likelihood_is_read_but_never_added_to(tmp_path, cli, kind):
    out = shutil.copytree(PINNED, tmp_path / "survey") / kind
    before = files_of(out)
    refusal = cli("survey", out.parent / "lenses.csv", "--out", out, status=2).stderr
    assert "likelihood 1" in refusal and "another --out" in refusal
    status = cli("status", out, "--json").json
    assert (status["likelihood"], status["grades"]) == (1, {"A": 1, "B": 0, "C": 1})
    assert files_of(out) == before


def test_an_earlier_releases_quick_fit_has_a_report(tmp_path, cli):
    done = cli("report", PINNED / "quick/lenses/first", "--out", tmp_path, "--json").json
    assert done["parameters"][THETA]["mean"] == float(results(PINNED / "quick")["first"][THETA])
    assert done["likelihood"] == 1 and "data:image/jpeg" in (tmp_path / "index.html").read_text()


def test_a_copied_lens_of_another_likelihood_is_kept_and_not_pooled(survey, home, cli):
    survey()
    path = home / "out/lenses/a/result.json"
    path.write_text(old := json.dumps(json.loads(path.read_text()) | {"likelihood": 1}))
    assert cli("status", home / "out", "--json").json["done"] == 0
    assert survey().rows["a"]["likelihood"] == str(LIKELIHOOD)
    assert (path.parent / "earlier1/result.json").read_text() == old
