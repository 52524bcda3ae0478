"""Types of command-line values, which refuse bad ones with what is allowed."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path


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


def add_single_solve_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of commands that work on one job at one resolution, in one process."""
    parser.add_argument("job", type=Path, metavar="JOB", help="the job file")
    parser.add_argument(
        "--r-pix",
        type=number(1),
        metavar="R",
        help="source pixels across an image pixel (default: the middle of the job's list)",
    )
    parser.add_argument(
        "--threads", type=whole_number(1), default=1, metavar="N", help="for large images"
    )
