import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

# Tests and their child processes use one thread each, and this environment's mpiexec and slit-hpc.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference material, which is not part of the project."""
    folder = Path(os.environ.get("SLIT_HPC_SHARED", ROOT.parent / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip(f"no reference data in {folder}; set SLIT_HPC_SHARED")
    return folder


class Finished(subprocess.CompletedProcess):
    @property
    def json(self):
        return json.loads(self.stdout)

    def checked(self, status):
        assert status in (None, self.returncode), f"exit {self.returncode}\n{self.stderr}"
        assert status != 2 or "Traceback" not in self.stderr, self.stderr
        return self


@pytest.fixture(scope="session")
def command():
    """Run `python -m slit_hpc.NAME ...` as a real process, and check its exit status.

    `command("combine", folder, "--json").json`; `launcher=("mpiexec", "-n", 3)` goes in front.
    """

    def run(name, *words, status=0, launcher=(), env=None, cwd=None, timeout=600):
        argv = [str(w) for w in (*launcher, sys.executable, "-m", f"slit_hpc.{name}", *words)]
        done = subprocess.run(
            argv,
            env={**os.environ, **(env or {})},
            cwd=cwd,
            timeout=timeout,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        return Finished(argv, done.returncode, done.stdout, done.stderr).checked(status)

    return run


@pytest.fixture
def cli(capsys):
    """Like `command`, but inside this process, which saves the second or two of start-up."""
    import logging

    from slit_hpc.cli import main

    def run(*words, status=0):
        argv = [str(word) for word in words]
        logger = logging.getLogger("slit_hpc")
        handlers = logger.handlers
        capsys.readouterr()
        try:
            with pytest.raises(SystemExit) as stop:
                main(argv)
        finally:
            logger.handlers = handlers
        return Finished(argv, stop.value.code, *capsys.readouterr()).checked(status)

    return run
