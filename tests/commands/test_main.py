"""What all commands share, under the shells and locales that batch jobs have."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest

from slit_hpc.commands.main import COMMANDS
from slit_hpc.io.job_writer import save_job
from tests.run_helpers import tiny_job, toy_chain


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_and_refuses_an_unknown_flag(cli, name):
    assert f"usage: slit-hpc {name}" in cli(name, "--help").stdout
    assert "error:" in cli(name, "--no-such-flag", status=2).stderr


def test_a_misspelt_command_or_flag_gets_the_nearest(cli):
    assert "did you mean optimize?" in cli("optimise", status=2).stderr
    assert "did you mean --noise-map?" in cli("init", "a", "b", "--noisemap", "n", status=2).stderr


def test_a_table_prints_in_an_ascii_locale(command, tmp_path):
    toy_chain(tmp_path)
    assert "mass0.theta_E" in command("combine", tmp_path, env={"PYTHONIOENCODING": "ascii"}).stdout


@pytest.mark.parametrize(
    ("factor", "words"), [(1, ""), (0, "fills its prior"), (-1, "fits poorly")]
)
@pytest.mark.slow
def test_optimize_says_when_its_errors_mean_nothing(cli, tmp_path, factor, words):
    job = tiny_job()
    observation = replace(job.observation, image=factor * job.observation.image)
    done = cli("optimize", save_job(job.with_observation(observation), tmp_path), "--json")
    assert words in done.stderr and bool(done.json["warnings"]) == bool(words)


def test_a_closed_pipe_is_no_error_and_a_full_disk_is(tmp_path):
    def run(output):
        argv = [sys.executable, "-m", "slit_hpc", "scripts", tmp_path]
        done = subprocess.run(argv, stdout=output, stderr=subprocess.PIPE, text=True)
        os.close(output)
        return done.returncode, done.stderr

    reader, writer = os.pipe()
    os.close(reader)
    assert run(writer) == (0, "")
    if os.path.exists("/dev/full"):
        message = "error: cannot print the result: No space left on device\n"
        assert run(os.open("/dev/full", os.O_WRONLY)) == (1, message)


def test_a_tilde_that_the_shell_left_means_home(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    cli("scripts", "~/slurm")
    assert os.listdir(tmp_path) == ["home"] and (tmp_path / "home/slurm/submit.sh").exists()
