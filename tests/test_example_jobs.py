"""Each example in jobs/ loads, on the data that its own comment says how to make."""

import re
import shutil
from pathlib import Path

import pytest

from slit_hpc import load_job

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = sorted(path.name for path in (ROOT / "jobs").glob("*.toml"))


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    return shutil.copytree(ROOT / "jobs", tmp_path_factory.mktemp("examples") / "jobs").parent


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_loads_and_its_priors_hold_the_truth(cli, checkout, monkeypatch, name):
    monkeypatch.chdir(checkout)
    path = Path("jobs", name)
    words = re.search("# Data: slit-hpc (.*)", path.read_text())[1].split()
    mock = Path(words[words.index("--out") + 1], "job.toml")
    if not mock.exists():
        cli(*words)
    job, truth = load_job(path), load_job(mock).truth
    assert not job.origin.notes and len(job.free().keys() & truth.keys()) >= 7
    assert all(p.min < truth[key] < p.max for key, p in job.free().items() if key in truth)


def test_the_manual_lists_every_example():
    listed = re.findall(r"\(\.\./jobs/(\w+\.toml)\)", (ROOT / "docs/job-file.md").read_text())
    assert EXAMPLES and sorted(set(listed)) == EXAMPLES
