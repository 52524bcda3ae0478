"""Reads TOML as editors save it, and explains the common slips in typing it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from slit_hpc.data.text import MAX_BYTES, decoded
from slit_hpc.errors import InputError

_HINTS = (
    ("^```", "remove the Markdown fences"),
    ("[“”‘’]", "use straight quotes"),
    ("[−–—]", "use a plain hyphen as the minus sign"),
    ("[\xa0\u2000-\u200b\u202f\ufeff]", "the line has a non-breaking or invisible space"),
    (r'"[^"]*\\', "write paths with / or in single quotes"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*-?\d+,\d", "use a decimal point, and square brackets around a list"),
    (r"=\s*-?(\.\d|\d+\.(\D|$))", "a number needs a digit on each side of its point"),
    (r"=\s*[A-Za-z/.]", "text needs quotes"),
    (r"\{[^}]*$", "a { table } must stay on one line"),
)


def read_text(path: Path) -> str:
    """The file's text with Unix line ends, whatever its encoding."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the job file: {error.strerror}") from None
    if raw.startswith((b"SIMPLE  =", b"\x89HDF", b"\x1f\x8b")) or len(raw) > MAX_BYTES:
        raise InputError("this is not a TOML job file; `slit-hpc init IMAGE PSF` writes one")
    return decoded(raw)


def parse(text: str) -> dict[str, Any]:
    """Return the tables of a TOML text, or raise an InputError that quotes the line at fault."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        message = f"not valid TOML: {error}"
    if place := re.search(r"at line (\d+)", message):
        line = text.split("\n")[int(place[1]) - 1].strip(" \t")
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), None)
        message += f": {line[:120]!r}" + (f"; {hint}" if hint else "")
    raise InputError(message)
