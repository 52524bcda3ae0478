"""The numbers in a catalogue's cells, as people write them, in the units that `init` takes."""

import re
import unicodedata
import warnings
from collections.abc import Iterable
from functools import cache

from astropy import units
from astropy.coordinates import Angle

from slit_hpc.errors import InputError

# The unit of each flag that has one. Other numbers are pure, or in the image's own unit.
_UNITS = {
    **dict.fromkeys(("ra", "dec"), "deg"),
    **dict.fromkeys(("pixel_scale", "center", "theta_e"), "arcsec"),
    **dict.fromkeys(("size", "cutout"), "pixel"),
    "exposure_time": "s",
}
# Ways to write the one unit that a flag can have.
_ITS_OWN = {
    "zero_point": r"mag|ab|ab\W?mag|mag\W*ab\W?",
    "gain": r"(e-?|electrons?|ph|photons?)(\s*/\s*(adu|dn|ct|counts?))?",
    "background_rms": r".*",
    "z_lens": "z|redshift",
    "z_source": "z|redshift",
}
_SPELLINGS = {
    **dict.fromkeys(('"', "''", "′′", "asec"), "arcsec"),
    **dict.fromkeys(("'", "′"), "arcmin"),
    **dict.fromkeys(("°", "dms", "d:m:s", "dd:mm:ss"), "deg"),
    **dict.fromkeys(("hms", "h:m:s", "hh:mm:ss", "hrs"), "h"),
    **dict.fromkeys(("sec", "secs"), "s"),
    "px": "pixel",
}
_MAY_BE_THOUSANDS = ("exposure_time", "background_rms", "gain")
_WHOLE = ("size", "cutout")
_NUMBER = re.compile(r"([-+]?)\s*([.,]?\d(?:[\d.,]|[ '’](?=\d{3}))*)([eE][-+]?\d+)?(-?)\s*(.*)")
_ONE_GROUP = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")  # such as 4,800, which can be read two ways
_GROUPED = r"[1-9]\d{0,2}(?P<group>[., '’])\d{3}(?:(?P=group)\d{3})*"
_DIGITS = re.compile(rf"(?P<whole>\d*|{_GROUPED})(?:(?P<mark>[.,])(?P<part>\d*))?")


class Numbers:
    """Reads the numbers of one catalogue, whose cells show which decimal mark it uses."""

    def __init__(self, cells: Iterable[str]) -> None:
        sizes = (cell.lstrip("+-−") for cell in cells)
        plain = (_DIGITS.fullmatch(size) for size in sizes if not _ONE_GROUP.fullmatch(size))
        self._marks = {found["mark"] for found in plain if found and found["part"]}

    def read(self, key: str, text: str, unit: str) -> str:
        """The number as a command line would have it. A unit in the cell overrules `unit`."""
        found = _NUMBER.fullmatch(_plain(text))
        if not found or (found[1] and found[4]):
            raise InputError(f"{text!r} is not a number")
        sign, digits, exponent, last_minus, own_unit = found.groups("")
        try:
            factor = conversion(key, own_unit or unit)
        except InputError as error:
            raise InputError(f"{text!r} is not a number, or {error}") from None
        number = f"{sign or last_minus}{self._digits(key, digits, text)}{exponent}"
        value = float(number) if factor == 1 else float(f"{float(number) * factor:.15g}")
        return repr(value).removesuffix(".0")

    def degrees(self, key: str, text: str, unit: str) -> float:
        """An RA or a Dec in degrees. A sexagesimal RA is in hours, unless its unit is stated."""
        if re.search(r"\d(\s*[:hd°]\s*|\s+)\d", plain := _plain(text)):
            first = conversion(key, unit or ("h" if key == "ra" else "deg")) * units.deg
            spelt = plain.replace(",", ".").replace("′′", '"').replace("''", '"')
            try:
                with warnings.catch_warnings(action="ignore"):  # of 60 seconds, from rounding
                    value = Angle(spelt, units.hourangle if first.value > 1 else units.deg).deg
            except (ValueError, units.UnitsError):
                example = "10:00:24.5" if key == "ra" else "-02:12:00"
                raise InputError(f"{text!r} is neither degrees nor such as {example}") from None
        else:
            value = float(self.read(key, text, unit))
        if not abs(value) <= (limit := 360 if key == "ra" else 90):
            raise InputError(f"{text!r} is beyond {limit} degrees")
        return round(float(value % 360 if key == "ra" else value), 10)

    def _digits(self, key: str, digits: str, text: str) -> str:
        if (doubtful := _ONE_GROUP.fullmatch(digits)) and self._groups(key, doubtful[1], text):
            return digits.replace(doubtful[1], "")
        found = _DIGITS.fullmatch(digits)
        if not found or (found["group"] and found["group"] == found["mark"]):
            raise InputError(f"{text!r} is not a number")
        return re.sub(r"\D", "", found["whole"]) + "." + (found["part"] or "0")

    def _groups(self, key: str, mark: str, text: str) -> bool:
        """Whether the mark of a number like 4,800 divides thousands."""
        if key in _WHOLE:
            return mark == "," or self._marks == {","}
        if key not in _MAY_BE_THOUSANDS or (mark == "." and not self._marks):
            return False
        if len(self._marks) != 1:
            raise InputError(
                f"{text!r} may be {text.replace(mark, '')} or {text.replace(mark, '.')}0, and "
                "the other cells do not settle it; write one of those"
            )
        return mark not in self._marks


@cache
def conversion(key: str, unit: str) -> float:
    """The factor that takes a number in that unit to the unit of the flag."""
    word = _plain(unit)
    if not word or re.fullmatch(_ITS_OWN.get(key, ""), word, re.IGNORECASE):
        return 1.0
    word = re.sub(r"\s*(/|per )\s*(px|pix|pixel)$", "", word) if key == "pixel_scale" else word
    word = _SPELLINGS.get(word.lower().strip('"') or word, word)
    for spelling in word, word.lower(), word.lower().removesuffix("s"):
        given = units.Unit(spelling, parse_strict="silent")
        if key in ("ra", "dec"):
            given = {"h": units.hourangle, "d": units.deg}.get(str(given), given)
        wanted = _UNITS.get(key, "")
        if given.is_equivalent(wanted) and (wanted or given == units.one):
            return float(given.to(wanted))
    allowed = f"{_UNITS[key]}, or a multiple of it" if key in _UNITS else "none"
    raise InputError(f"the unit {unit!r} does not suit {key}; allowed: {allowed}")


def _plain(text: str) -> str:
    """Text with ordinary digits, spaces and minus signs."""
    return re.sub("[−–—‑‐]", "-", unicodedata.normalize("NFKC", text)).strip()
