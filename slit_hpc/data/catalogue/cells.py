"""Reads the numbers in a catalogue's cells as people write them, and converts their units."""

import re
import unicodedata
import warnings
from collections.abc import Iterable
from functools import cache

from astropy import units
from astropy.coordinates import Angle

from slit_hpc.data.lens_options import OPTIONS
from slit_hpc.errors import InputError

# The spellings of the unit of an option that is never converted.
_FIXED_UNITS = {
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
    """Reads the numbers of one catalogue, whose cells show which decimal mark it uses.

    A cell such as 4,800 can be read in two ways where thousands are plausible, as in an exposure
    time. It is 4800 if the other cells have decimal points, and 4.8 if they have decimal commas.
    If they do not settle it, the cell is refused.
    """

    def __init__(self, cells: Iterable[str]) -> None:
        sizes = (cell.lstrip("+-−") for cell in cells)
        plain = (_DIGITS.fullmatch(size) for size in sizes if not _ONE_GROUP.fullmatch(size))
        self._marks = {parts["mark"] for parts in plain if parts and parts["part"]}

    def read(self, key: str, text: str, unit: str) -> float:
        """Return a cell's number in the unit of the option `key`.

        `unit` is that of the column, which a unit in the cell overrules.
        """
        parts = _NUMBER.fullmatch(_plain(text))
        if not parts or (parts[1] and parts[4]):
            raise InputError(f"{text!r} is not a number")
        sign, digits, exponent, last_minus, cell_unit = parts.groups("")
        try:
            conversion(key, cell_unit or unit)
        except InputError as error:
            raise InputError(f"{text!r} is not a number, or {error}") from None
        number = f"{sign or last_minus}{self._digits(key, digits, text)}{exponent}"
        return in_unit_of_option(key, float(number), cell_unit or unit)

    def degrees(self, key: str, text: str, unit: str) -> float:
        """Return an RA or a Dec in degrees. A sexagesimal RA is in hours, unless `unit` says."""
        if re.search(r"\d(\s*[:hd°]\s*|\s+)\d", plain := _plain(text)):
            first = conversion(key, unit or ("h" if key == "ra" else "deg")) * units.deg
            spelt = plain.replace(",", ".").replace("′′", '"').replace("''", '"')
            try:
                with warnings.catch_warnings(action="ignore"):  # rounding can leave 60 seconds
                    value = Angle(spelt, units.hourangle if first.value > 1 else units.deg).deg
            except (ValueError, units.UnitsError):
                example = "10:00:24.5" if key == "ra" else "-02:12:00"
                raise InputError(f"{text!r} is neither degrees nor such as {example}") from None
        else:
            value = self.read(key, text, unit)
        if not abs(value) <= (limit := 360 if key == "ra" else 90):
            raise InputError(f"{text!r} is beyond {limit} degrees")
        return round(float(value % 360 if key == "ra" else value), 10)

    def _digits(self, key: str, digits: str, text: str) -> str:
        if (doubtful := _ONE_GROUP.fullmatch(digits)) and self._groups(key, doubtful[1], text):
            return digits.replace(doubtful[1], "")
        parts = _DIGITS.fullmatch(digits)
        if not parts or (parts["group"] and parts["group"] == parts["mark"]):
            raise InputError(f"{text!r} is not a number")
        return re.sub(r"\D", "", parts["whole"]) + "." + (parts["part"] or "0")

    def _groups(self, key: str, mark: str, text: str) -> bool:
        """Tell whether the mark in a number such as 4,800 divides thousands."""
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


def in_unit_of_option(key: str, number: float, unit: str) -> float:
    """Convert a number to the unit of the option `key`, without the last digits' rounding error."""
    factor = conversion(key, unit)
    return number if factor == 1 else float(f"{number * factor:.15g}")


@cache
def conversion(key: str, unit: str) -> float:
    """Return the factor that takes a number in `unit` to the unit of the option `key`."""
    word, wanted = _plain(unit), OPTIONS[key].unit
    if not word or re.fullmatch(_FIXED_UNITS.get(key, ""), word, re.IGNORECASE):
        return 1.0
    word = re.sub(r"\s*(/|per )\s*(px|pix|pixel)$", "", word) if key == "pixel_scale" else word
    word = _SPELLINGS.get(word.lower().strip('"') or word, word)
    for spelling in word, word.lower(), word.lower().removesuffix("s"):
        given = units.Unit(spelling, parse_strict="silent")
        if key in ("ra", "dec"):
            given = {"h": units.hourangle, "d": units.deg}.get(str(given), given)
        if given.is_equivalent(wanted) and (wanted or given == units.one):
            return float(given.to(wanted))
    allowed = f"{wanted}, or a multiple of it" if wanted else "none"
    raise InputError(f"the unit {unit!r} does not suit {key}; allowed: {allowed}")


def _plain(text: str) -> str:
    """Replace typographic digits, spaces and minus signs with ordinary ones."""
    return re.sub("[−–—‑‐]", "-", unicodedata.normalize("NFKC", text)).strip()
