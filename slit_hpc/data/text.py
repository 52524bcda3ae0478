"""The text of a file, whichever editor has saved it."""

import math
import re

from charset_normalizer import CharsetMatch, from_bytes

MAX_BYTES = 2**22
# A few accented letters cannot tell code pages apart, so only the Western ones compete. Keys and
# numbers are ASCII, and so another code page can spoil only a comment, a name or a path.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def decoded(raw: bytes) -> str:
    """Return the text of a file's bytes in any usual encoding, with Unix line ends."""
    readings = from_bytes(
        raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    return re.sub("\r+\n?", "\n", str(min(readings, key=_doubt))).rstrip("\x1a")


def _doubt(reading: CharsetMatch) -> tuple[bool, bool]:
    """Rank a reading of the bytes, the best lowest: UTF-8 first, and then any that has lines.

    The library's own ranking is for prose, and may prefer a garbled reading to the UTF-8 of θ.
    """
    text = str(reading)
    return reading.encoding != "utf_8" or "\0" in text, not re.search("[\r\n]", text)
