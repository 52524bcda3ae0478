"""What all commands share, under the shells and locales that batch jobs have."""

import os
import subprocess
import sys

import pytest
from run_helpers import toy_chain

from slit_hpc.cli import COMMANDS


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_and_refuses_an_unknown_flag(cli, name):
    assert f"usage: slit-hpc {name}" in cli(name, "--help").stdout
    assert "error:" in cli(name, "--no-such-flag", status=2).stderr


def test_a_table_prints_in_an_ascii_locale(command, tmp_path):
    toy_chain(tmp_path)
    assert "mass0.theta_E" in command("combine", tmp_path, env={"PYTHONIOENCODING": "ascii"}).stdout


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
