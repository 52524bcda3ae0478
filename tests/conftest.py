import fcntl
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

# Tests and their child processes use one thread each, and this environment's mpiexec and slit-hpc.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of them would compile the package anew

_CACHE = tempfile.TemporaryDirectory(prefix="cache")  # for the marks of the plugins that tests load
os.environ["XDG_CACHE_HOME"] = _CACHE.name


LONGEST = (
    "test_slurm.py",
    "test_docs.py",
    "test_sample.py",
    "test_survey.py",
    "test_evidence.py",
    "test_scan.py",
    "test_calibration.py",
    "test_raw_pixels.py",
    "test_pilot.py",
)


def pytest_configure(config):
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no worker is left to run one alone."""
    order = {name: place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: order.get(item.path.name, len(order)))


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
    """Run `python -m slit_hpc NAME ...` as a real process, and check its exit status.

    `command("combine", folder, "--json").json`; `launcher=("mpiexec", "-n", 3)` goes in front.
    """

    def run(name, *words, status=0, launcher=(), env=None, cwd=None, timeout=600):
        argv = [str(w) for w in (*launcher, sys.executable, "-m", "slit_hpc", name, *words)]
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

    from slit_hpc.commands.main import main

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


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are built but not rendered, which takes most of a report's time."""

    def leave_empty(_, file, **__):
        if isinstance(file, os.PathLike):
            file.touch()

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", leave_empty)


@pytest.fixture(scope="session")
def sampled(tmp_path_factory):
    """(mock, folder): a short run at two r_pix of a small lens, stored with east to the left."""
    from dataclasses import replace

    import slit_hpc
    from slit_hpc.model.job_tables import SearchRecord
    from slit_hpc.simulation.suite import make_mock

    mock = make_mock(0, camera="ir", theta_e=0.9, pixels=44, lens="SIE", configuration="quad")
    job, truth = mock.job_with_truth(), mock.truth.parameters
    data = job.observation
    mirrored = {k: getattr(data, k)[:, ::-1].copy() for k in ("image", "noise", "mask", "psf")}
    grid = replace(data.grid, matrix=data.grid.matrix * [-1, 1])
    free = ("mass0.theta_E", "mass0.e1", "mass1.gamma2")
    job = replace(
        job.with_parameters(
            {name: truth[name] for name in truth if name not in free}
        ).with_observation(replace(data, grid=grid, **mirrored)),
        source=replace(job.source, r_pix=(2, 3)),
        redshifts=(0.3, 1.5),
        search=SearchRecord(0.9, 1000.0),
        text="# </pre><script>alert('job')</script>",
    )
    # The first of pytest-xdist's workers samples it for all of them, and each takes a copy.
    base = tmp_path_factory.getbasetemp()
    common = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "common run"
    with common.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        slit_hpc.sample_posterior(job, common, steps=20, walkers=12)
        return mock, shutil.copytree(common, tmp_path_factory.mktemp("sampled") / "a <b>run & more")
