"""The flux units of headers, which few pipelines spell as the FITS standard asks."""

import re
import warnings
from typing import Any

from astropy import units

_SPELLINGS = (
    (r"\b(electrons?|elec)\b|\be-?(?=$|[\s/)*^])", "electron"),
    (r"\bcps\b", "adu/s"),
    (r"\b(counts?|cts?|dns?|adus?)\b", "adu"),
    (r"\s*(/|\bper\b)\s*(s|secs?|seconds?)\b", "/s"),
    (r"\s*/\s*pix(els?)?\b", ""),
    (r"(?-i:MJY/SR)", "MJy/sr"),
    (r"\b(nanomagg(y|ies)|nmgy)\b", "nmgy"),
)
ELECTRONS, COUNTS = units.electron, units.adu


def flux_unit(text: Any) -> units.UnitBase | None:
    """None if there is none, or it is not understood."""
    if not isinstance(text, str):
        return None
    if squared := re.fullmatch(r"\s*\((.+)\)\s*(\^|\*\*)?\s*2\s*", text):
        return (unit := flux_unit(squared[1])) and unit**2
    for pattern, word in _SPELLINGS:
        text = re.sub(pattern, word, text.strip(), flags=re.IGNORECASE)
    with warnings.catch_warnings(action="ignore"):
        try:
            unit = units.Unit(text)
        except (ValueError, TypeError, KeyError, ArithmeticError):
            return None
    return unit if unit.bases else None


def conversion(given: Any, image: Any, power: int) -> float | None:
    """The factor that takes a plane's unit to the image's, raised to `power`.

    It is 1 where either unit is unknown, and None where they contradict each other.
    """
    own, wanted = flux_unit(given), flux_unit(image)
    if own is None or wanted is None:
        return 1.0
    # Variances and weights often keep the card of the image that they were made from.
    for unit in own, own**power:
        if unit.is_equivalent(wanted**power):
            return float(unit.to(wanted**power))
    return None
