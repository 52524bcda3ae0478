"""Types of command-line values, which refuse bad ones with what is allowed."""

import argparse
import math
from collections.abc import Callable


def whole_number(minimum: int) -> Callable[[str], int]:
    """An argparse type for integers from `minimum` up."""

    def parse(text: str) -> int:
        try:
            value = int(text)
        except ValueError:
            value = minimum - 1
        if value < minimum:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number >= {minimum}")
        return value

    return parse


def number(minimum: float, *, exclusive: bool = False) -> Callable[[str], float]:
    """An argparse type for finite numbers from `minimum` up."""

    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not minimum <= value < math.inf or (exclusive and value == minimum):
            relation = ">" if exclusive else ">="
            raise argparse.ArgumentTypeError(f"{text!r} is not a number {relation} {minimum:g}")
        return value

    return parse
