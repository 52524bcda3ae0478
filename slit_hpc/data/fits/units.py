"""The flux units of headers, which few pipelines spell as the FITS standard asks."""

import math
import re
import warnings
from collections.abc import Mapping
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
_MAGNITUDES = ("MAGZERO", "PHOTZP")  # of Euclid and DES, and of MegaPipe
_CARDS = (*_MAGNITUDES, "FLUXMAG0", "PHOTFLAM", "PHOTPLAM")
ELECTRONS, COUNTS = units.electron, units.adu


def flux_unit(text: Any) -> units.UnitBase | None:
    """Return the astropy unit that a BUNIT card names, or None if it is absent or unknown."""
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


def zero_point(header: Mapping[str, Any], pixel_scale: float) -> float | None:
    """The AB magnitude of a flux of 1 summed over pixels, if the header says so beyond doubt."""
    unit = flux_unit(header.get("BUNIT"))
    if unit is not None:
        area = (pixel_scale * units.arcsec) ** 2
        for flux in 1 * unit, 1 * unit * area:
            if flux.unit.is_equivalent(units.Jy):
                return float(flux.to_value(units.ABmag))
        if unit.is_equivalent(units.nmgy):
            return 22.5 - 2.5 * math.log10(unit.to(units.nmgy))
    cards = {card: header.get(card) for card in _CARDS}
    stated = {k: float(v) for k, v in cards.items() if isinstance(v, int | float) and v > 0}
    if stated.keys() >= {"PHOTFLAM", "PHOTPLAM"}:  # HST's, which are those of one second
        is_rate = unit is not None and units.s in unit.bases
        density = stated["PHOTFLAM"] * stated["PHOTPLAM"] ** 2
        return -2.5 * math.log10(density) - 2.408 if is_rate else None
    if "FLUXMAG0" in stated:
        return 2.5 * math.log10(stated["FLUXMAG0"])
    return next((stated[card] for card in _MAGNITUDES if stated.get(card, math.inf) < 100), None)


def conversion(given: Any, image: Any, power: int) -> float | None:
    """The factor that takes a plane's unit to the image's, raised to `power`.

    It is 1 where either unit is unknown, and None where they contradict each other.
    """
    plane_unit, wanted = flux_unit(given), flux_unit(image)
    if plane_unit is None or wanted is None:
        return 1.0
    # Variances and weights often keep the card of the image that they were made from.
    for unit in plane_unit, plane_unit**power:
        if unit.is_equivalent(wanted**power):
            return float(unit.to(wanted**power))
    return None
