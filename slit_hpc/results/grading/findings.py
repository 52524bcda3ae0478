"""One thing that is wrong with a run or a fit, in plain words, with what to do about it."""

from collections.abc import Iterable
from typing import NamedTuple

NOTE = "A"  # the grade of a finding that informs, and lowers nothing


class Finding(NamedTuple):
    """`kind` is one word for programs, and the rest is for people."""

    kind: str
    text: str
    advice: str
    grade: str = "B"  # the best that a result with this finding can have

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".rstrip()


def sentence(text: str) -> str:
    """With a capital and a full stop."""
    return f"{text[0].upper()}{text[1:].removesuffix('.')}."


def listed(values: Iterable[float]) -> str:
    """Numbers with commas between them."""
    return ", ".join(f"{value:g}" for value in values)
