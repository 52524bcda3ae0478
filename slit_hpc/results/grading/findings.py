"""One thing that is wrong with a run or a fit, in plain words, with what to do about it."""

from collections.abc import Iterable
from typing import NamedTuple

NOTE = "A"  # the grade of a finding that informs, and lowers nothing


class Finding(NamedTuple):
    """One fault of a fit or a run. Printing it gives its text and then its advice.

    Attributes:
        kind: One word by which a program can tell the fault, such as "bound".
        text: What is wrong, as a sentence.
        advice: What to do about it.
        grade: The best grade that a result with this fault can have.
    """

    kind: str
    text: str
    advice: str
    grade: str = "B"  # the best that a result with this finding can have

    def __str__(self) -> str:
        return f"{self.text} {self.advice}".rstrip()


def sentence(text: str) -> str:
    """Return the text with a capital letter at its start and a full stop at its end."""
    return f"{text[0].upper()}{text[1:].removesuffix('.')}."


def listed(values: Iterable[float]) -> str:
    """Format numbers with commas between them."""
    return ", ".join(f"{value:g}" for value in values)
