"""The README and the docs say what the product does.

A comment right above a fenced block has it run, with the page's other such blocks, in one folder:
`<!-- test -->`, `<!-- test: save NAME -->`, or `<!-- test: "OLD" -> "NEW" -->` to make it cheaper.
"""

import argparse
import re
import shlex
import subprocess
import tomllib
from importlib import import_module
from pathlib import Path

import pytest

from slit_hpc.commands.main import COMMANDS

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
