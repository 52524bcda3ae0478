"""The README and the docs say what the product does.

A comment right above a fenced block has it run, with the page's other such blocks, in one folder:
`<!-- test -->`, `<!-- test: save NAME -->`, or `<!-- test: "OLD" -> "NEW" -->` to make it cheaper.
The notebook is run by `make docs`.
"""

import argparse
import inspect
import json
import re
import runpy
import shlex
import subprocess
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

import slit_hpc
from slit_hpc.commands.main import COMMANDS
from tests.released import interface

ROOT = Path(__file__).resolve().parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("jobs/*.md")]
BLOCK = re.compile(r"^(<!-- test\b.*?-->\n)?```(\w*)\n((?s:.*?))^```$", re.MULTILINE)
COMMAND = re.compile(r"(?:\bslit-hpc |-m slit_hpc[. ])([a-z]+)\b([^\n|;&>]*)")


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@each([page for page in PAGES if any(mark for mark, _, _ in blocks(page))])
@pytest.mark.slow
def test_marked_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for mark, language, code in blocks(page):
        for old, new in re.findall(r'"(.*?)" -> "(.*?)"', mark):
            assert old in code
            code = code.replace(old, new)
        if saved := re.search(r"test: save (\S+)", mark):
            Path(saved[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(saved[1]).write_text(code, encoding="utf-8")
        elif mark and language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif mark:
            done = subprocess.run(
                ["bash", "-eo", "pipefail", "-c", code],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=600,
            )
            assert done.returncode == 0, code + done.stderr


@each(PAGES)
def test_every_block_parses(page):
    for _, language, code in blocks(page):
        if language == "toml":
            tomllib.loads(code)
        elif language == "python":
            compile(code, page.name, "exec")
        elif language in ("sh", "bash"):
            for name, words in COMMAND.findall(re.sub(r"(^| )#.*|\\\n", "", code, flags=re.M)):
                assert name in COMMANDS
                parser = argparse.ArgumentParser(name, allow_abbrev=False)
                import_module(f"slit_hpc.commands.{name}").configure(parser)
                if "--help" not in words:
                    parser.parse_args([word for word in shlex.split(words) if word != "--json"])


@each(PAGES)
def test_every_link_leads_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\(docs/([\w-]+\.(?:md|ipynb))", (ROOT / "README.md").read_text()))
    pages = {page.name for kind in ("md", "ipynb") for page in ROOT.glob(f"docs/*.{kind}")}
    assert pages - listed == {"index.md", "changelog.md"}  # the site's copies of two root pages


def test_every_job_key_and_profile_is_documented(tmp_path):
    pages = [ROOT / f"docs/{name}.md" for name in ("job-file", "bands", "quasars")]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    words = set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))))
    tables = interface.job_keys(tmp_path)
    keys = {key for accepted in tables.values() for key in accepted}
    profiles = {table.split()[-1] for table in tables if table.split()[-1].isupper()}
    assert {"noise_growth", "SUBHALO"} <= keys | profiles
    # The three further shapes of a GALAXY are described by their endings.
    missing = {re.sub(r"^e[12](?=_)", "", name) for name in keys | profiles} - words
    assert missing == set(), "name these in backticks in docs/job-file.md"


def test_the_architecture_names_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`([a-z_]+/[a-z_/]*(?:\.py)?)`", text)
    missing = [p for p in paths if not ((ROOT / p).exists() or (ROOT / "slit_hpc" / p).exists())]
    assert paths and not missing


def test_the_python_reference_has_every_class_that_a_function_returns():
    reference = runpy.run_path(str(ROOT / "docs/conf.py"))["python_reference"]()
    shown = set(re.findall(r"autoclass:: [\w.]+\.(\w+)", reference))
    functions = filter(inspect.isfunction, (getattr(slit_hpc, name) for name in slit_hpc.__all__))
    types = " ".join(str(inspect.signature(function).return_annotation) for function in functions)
    returned = set(re.findall(r"\b[A-Z]\w+", types))
    assert "Fit" in returned and returned - shown <= {"Any", "Figure", "None", "Path"}


def test_the_notebook_is_plain_python_and_stores_no_output():
    cells = json.loads((ROOT / "docs/notebook.ipynb").read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code and not any(cell["outputs"] for cell in code)
    compile("\n".join("".join(cell["source"]) for cell in code), "notebook.ipynb", "exec")


@pytest.mark.slow
def test_the_readmes_lines_run_as_typed_on_a_lens_with_no_galaxy(tmp_path):
    (code,) = (code for _, _, code in blocks(ROOT / "README.md") if "slit-hpc init" in code)
    lines = [line for line in code.splitlines() if re.match("slit-hpc (init|optimize)", line)]
    lines = ["slit-hpc simulate --out . --pixels 40 --theta-e 0.8 --snr 200; rm job.toml", *lines]
    lines += ["slit-hpc check job.toml", "slit-hpc reconstruct job.toml"]
    options = {"capture_output": True, "text": True, "cwd": tmp_path, "timeout": 600}
    done = subprocess.run(["bash", "-ec", "\n".join(lines)], **options)
    assert len(lines) == 5 and done.returncode == 0, done.stderr
    assert "Grade A" in done.stdout and "The job is valid" in done.stdout
    warnings = {line for line in done.stderr.splitlines() if line.startswith("warning")}
    assert warnings == {
        "warning: no data.exposure_time: the noise leaves out the lens's own photons"
    }
