"""Matches the words that people type to known words, and suggests the nearest."""

import difflib
from collections.abc import Iterable

# Words from other codes that are too far from ours for a spelling match to find.
_SYNONYMS = {
    "sigma": "sd",
    "std": "sd",
    "normal": "gaussian",
    "lower": "min",
    "upper": "max",
    "init": "value",
    "start": "value",
    "type": "profile",
    "lens": "mass",
    "einstein_radius": "theta_E",
    "delta_pix": "pixel_scale",
    "steps": "max_steps",
}


def match(word: str, known: Iterable[str]) -> str | None:
    """Return the known word that equals `word`, apart from case, hyphens and outer spaces."""
    words = list(known)
    return word if word in words else {_fold(w): w for w in words}.get(_fold(word))


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return the end of a message on an unknown word: the nearest known one, and all of them."""
    words = {_fold(w): w for w in known}
    near = [words[w] for w in difflib.get_close_matches(_fold(word), words, n=1)]
    if _SYNONYMS.get(_fold(word)) in words.values():
        near = [_SYNONYMS[_fold(word)]]
    allowed = f"allowed: {', '.join(words.values())}"
    return f"did you mean {near[0]}? ({allowed})" if near else allowed


def _fold(word: str) -> str:
    return word.strip().casefold().replace("-", "_")
