"""The kernel cache, when it is shared, damaged, out of date or impossible to write."""

import os
import subprocess
import sys

import pytest

HEAD = "from slit_hpc.kernels.compiled import kernel\n"
INNER = HEAD + "@kernel\ndef inner(x):\n    return {} * x\n"
OUTER = HEAD + "from inner import inner\n@kernel\ndef outer(x):\n    return inner(x) + 1\n"
USE = "from outer import outer; print(outer({}), len(outer.stats.cache_hits))"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "inner.py").write_text(INNER.format(2))
    (tmp_path / "outer.py").write_text(OUTER)
    env = {**os.environ, "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path / "home")}

    def launch(value):
        argv = [sys.executable, "-B", "-c", USE.format(value)]
        return subprocess.Popen(argv, cwd=tmp_path, env=env, stdout=subprocess.PIPE, text=True)

    return launch


def printed(process):
    return process.communicate()[0].strip()


@pytest.mark.slow
def test_ranks_share_the_cache_and_never_load_a_wrong_entry(start, tmp_path):
    racing = [start(value) for value in ("1", "1.5", "1")]
    assert [printed(process).split()[0] for process in racing] == ["3", "4.0", "3"]
    assert printed(start("1.5")) == "4.0 1"
    for entry in (tmp_path / "__pycache__").iterdir():
        entry.write_bytes(entry.read_bytes()[:-50])
    assert printed(start("1")) == "3 0"
    (tmp_path / "inner.py").write_text(INNER.format(10))
    assert printed(start("1")) == "11 0"


def test_no_writable_folder_is_needed(start, tmp_path):
    for name in ("__pycache__", "home"):  # files in the way, as permissions do not bind root
        (tmp_path / name).touch()
    assert printed(start("1")) == "3 0"
