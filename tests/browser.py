"""A real browser, which reaches no network."""

import os
import shutil
import subprocess

import pytest


def dom_of(page):
    """The page once its scripts have run."""
    browser = shutil.which("chromium") or pytest.skip("no chromium")
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--disable-quic"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={page.parent}/profile"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    return subprocess.run(
        [browser, *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=180
    ).stdout
