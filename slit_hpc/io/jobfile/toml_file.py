"""TOML as editors save it, and TOML as we write it."""

import json
import math
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from charset_normalizer import CharsetMatch, from_bytes

from slit_hpc.errors import InputError

MAX_BYTES = 2**22
# A few accented letters cannot tell code pages apart, so only the Western ones compete. Keys and
# numbers are ASCII, and so another code page can spoil only a comment, a name or a path.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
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


def decoded(raw: bytes) -> str:
    """The text of a file that any editor has saved, with Unix line ends."""
    readings = from_bytes(
        raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    return re.sub("\r+\n?", "\n", str(min(readings, key=_doubt))).rstrip("\x1a")


def _doubt(reading: CharsetMatch) -> tuple[bool, bool]:
    """The library ranks for prose. It may put mojibake before the UTF-8 of θ, or before lines."""
    text = str(reading)
    return reading.encoding != "utf_8" or "\0" in text, not re.search("[\r\n]", text)


def parse(text: str) -> dict[str, Any]:
    """The document, or an error that quotes the line at fault."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        message = f"not valid TOML: {error}"
    if found := re.search(r"at line (\d+)", message):
        line = text.split("\n")[int(found[1]) - 1].strip(" \t")
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), None)
        message += f": {line[:120]!r}" + (f"; {hint}" if hint else "")
    raise InputError(message)


def literal(value: Any) -> str:
    """One TOML value, on one line. Floats keep every bit."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {literal(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(literal, value)) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value)
    return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")


def assignment(name: str, value: Any) -> str:
    """`name = value`, with a line for each item of a long list."""
    line = f"{_key(name)} = {literal(value)}"
    if len(line) <= 100 or not isinstance(value, list | tuple):
        return line
    return "\n".join([f"{_key(name)} = [", *(f"    {literal(item)}," for item in value), "]"])


def _key(name: str) -> str:
    """A TOML key, quoted where it must be."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else literal(name)


def comment(text: str) -> str:
    """Text as comment lines, whatever characters it holds."""
    lines = ("".join(c if c.isprintable() else " " for c in line) for line in text.splitlines())
    return "\n".join(f"# {line}".rstrip() for line in lines)
