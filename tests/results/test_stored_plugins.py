"""Reading a run executes only the user's own plugins, and finds them after a move."""

import os
import shutil
from dataclasses import replace

import pytest

import slit_hpc
from slit_hpc.io import plugins
from slit_hpc.io.chain_store.chain_file import read_chain, write_chain
from slit_hpc.io.job_writer import save_job
from slit_hpc.profiles import registry
from tests.run_helpers import tiny_job, toy_chain

PLUGIN = """
import os, slit_hpc
with open(os.environ["RAN"], "a") as file:
    print(__file__, file=file)
slit_hpc.register_mass_profile("NO_MASS", lambda x, y: (0 * x, 0 * y))
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A folder with a job, its plugin and a run, as this user made them in another process."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "my cache"))
    monkeypatch.setenv("RAN", str(tmp_path / "ran"))
    path = save_job(tiny_job(), tmp_path / "project")
    path.with_name("mine.py").write_text(PLUGIN)
    path.write_text(f'plugins = ["mine.py"]\n{path.read_text()}\n[[mass]]\nprofile = "NO_MASS"\n')
    (path.parent / "run").mkdir()
    toy_chain(path.parent / "run", job=slit_hpc.load_job(path))
    (tmp_path / "ran").write_text("")
    monkeypatch.setattr(registry, "_LOADED_PLUGINS", set())
    return path.parent


def ran():
    with open(os.environ["RAN"]) as file:
        return file.read().splitlines()


def test_my_own_plugin_runs_and_is_named(project, caplog):
    slit_hpc.load_results(project / "run")
    assert ran() == [str(project / "mine.py")] and ran()[0] in caplog.text


def test_someone_elses_plugin_runs_only_when_it_is_asked_for(project, cli, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(project / "the cache of another user"))
    run = project / "run"
    for words in ["report", run], ["export", run, "--format", "getdist"]:
        said = cli(*words, status=2).stderr
        assert "mine.py" in said and "--plugin" in said
    assert cli("combine", run, "--json").json["samples"] and cli("status", run) and ran() == []
    cli("combine", run, "--plugin", project / "mine.py")
    assert ran() == [str(project / "mine.py")]


def test_a_file_of_another_owner_is_not_mine(project, monkeypatch):
    monkeypatch.setattr(plugins.os, "geteuid", lambda: os.getuid() + 1)
    with pytest.raises(slit_hpc.InputError, match="--plugin"):
        slit_hpc.load_results(project / "run")
    assert ran() == []


def test_a_module_that_only_the_chain_names_is_not_imported(project, monkeypatch):
    (project / "stranger.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(project)
    chain = read_chain(project / "run" / "rpix2.h5")
    write_chain(replace(chain, job=replace(chain.job, plugins=("stranger.inner",))))
    with pytest.raises(slit_hpc.InputError, match="stranger.inner"):
        slit_hpc.load_results(project / "run")
    assert ran() == []


def test_a_run_that_moves_with_its_job_finds_the_job_and_the_plugin(project):
    moved = shutil.move(project, project.with_name("moved"))
    assert slit_hpc.load_results(moved / "run").job.path == moved / "job.toml"
    assert ran() == [str(moved / "mine.py")]


def test_chains_under_a_plugin_of_other_code_are_not_combined(project, cli):
    for edit, status in ("# a comment\n", 0), ("scale = 2\n", 2):
        (project / "mine.py").write_text(PLUGIN + edit)
        toy_chain(project / "run", 3, job=slit_hpc.load_job(project / "job.toml"))
        said = cli("combine", project / "run", status=status).stderr
    assert "the code of plugin 1" in said
