"""A command that is killed while it writes leaves nothing that blocks or litters a folder."""

import os
import subprocess
import sys

import pytest

from slit_hpc.errors import SlitError
from slit_hpc.io.atomic import remove_abandoned, replacing, together
from slit_hpc.results.folder import write_folder

KILLED = """
import os, sys
from pathlib import Path
from slit_hpc.results.folder import write_folder

syncs = iter(range(int(sys.argv[2]), 0, -1))
os.fsync = lambda _: next(syncs) == 1 and os.kill(os.getpid(), 9)
write_folder(Path(sys.argv[1]), {"page.html": b"killed", "extra.png": b"killed"})
"""


@pytest.mark.parametrize("files_written", [1, 3])
def test_a_folder_is_written_again_after_a_kill(tmp_path, files_written):
    done = subprocess.run([sys.executable, "-c", KILLED, tmp_path, str(files_written)])
    assert done.returncode == -9
    assert len(os.listdir(tmp_path)) == len(list(tmp_path.glob(".partial-*"))) == files_written
    write_folder(tmp_path, {"page.html": b"whole"})
    assert sorted(os.listdir(tmp_path)) == [".slit_hpc", "page.html"]


def test_any_writer_clears_what_a_dead_writer_of_its_file_left(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path, "2"])
    assert list(tmp_path.glob(".partial-*.page.html"))
    with replacing(tmp_path / "page.html"):
        pass
    assert not list(tmp_path.glob(".partial-*.page.html"))


def test_a_live_writers_file_is_left_alone(tmp_path):
    with replacing(tmp_path / "chain.h5") as file:
        remove_abandoned(tmp_path)
        file.write(b"whole")
    assert (tmp_path / "chain.h5").read_bytes() == b"whole"


def test_a_set_of_files_that_cannot_be_finished_leaves_none(tmp_path):
    with pytest.raises(SlitError, match=r"cannot write .*job\.toml"), together():
        for name in "mask.fits", "gone/job.toml":
            with replacing(tmp_path / name) as file:
                file.write(b"content")
    assert not os.listdir(tmp_path)
