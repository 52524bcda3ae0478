"""Types of command-line values, which refuse bad ones with what is allowed."""

import argparse
import math
import re
import sys
from collections.abc import Callable, Collection, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NoReturn, TypeVar

from slit_hpc.parallel.launch import is_follower

T = TypeVar("T")

_JOINT = "\0"  # which no command line can hold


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


def each(parse: Callable[[str], T]) -> Callable[[str], list[T]]:
    """An argparse type for the values of one flag, as `gathered` has joined them."""
    return lambda text: [parse(part) for part in text.split(_JOINT)]


def gathered(
    words: Sequence[str], numbers: Collection[str], files: Collection[str], most: int
) -> list[str]:
    """A command line in which the several values of any of those flags are one word.

    argparse would let such a flag swallow an argument that follows it. Here a flag of `numbers`
    takes only numbers, and one of `files` takes further words only if there are at least `most`.
    """
    result, rest = [], list(words)
    while rest:
        result.append(flag := rest.pop(0))
        fits = _is_number if flag in numbers else lambda word: not word.startswith("-")
        values = list(takewhile(fits, rest))
        if len(values) > 1 and (flag in numbers or (flag in files and len(values) >= most > 0)):
            result.append(_JOINT.join(values))
            del rest[: len(values)]
    return result


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[.\d]+([eE][-+]?\d+)?", word))


def add_job_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of commands that work on one job at one resolution."""
    parser.add_argument("job", type=Path, metavar="JOB", help="the job file")
    add_r_pix_argument(parser)


def add_r_pix_argument(parser: argparse.ArgumentParser) -> None:
    """That one resolution."""
    parser.add_argument(
        "--r-pix",
        type=number(1),
        metavar="R",
        help="source pixels across an image pixel (default: the middle of the job's list)",
    )


def add_single_solve_arguments(parser: argparse.ArgumentParser) -> None:
    """The same for those that run in one process."""
    add_job_arguments(parser)
    parser.add_argument(
        "--threads", type=whole_number(1), default=1, metavar="N", help="for large images"
    )


def add_r_pix_list(parser: argparse.ArgumentParser, default: str) -> None:
    """For commands that fit at several resolutions."""
    parser.add_argument(
        "--r-pix",
        type=number(1),
        nargs="+",
        action="extend",
        metavar="R",
        help=f"the source resolutions (default: {default})",
    )


def add_plugin_argument(parser: argparse.ArgumentParser) -> None:
    """The flag with which a command that reads a run is allowed to run its plugins."""
    parser.add_argument(
        "--plugin",
        action="append",
        metavar="FILE.py",
        help="run this file or module in place of the plugins that the run names; may be repeated",
    )


def add_pool_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--processes`, and leave usage errors to the first of several ranks."""
    parser.add_argument(
        "--processes",
        type=whole_number(1),
        default=1,
        metavar="N",
        help="compute on N local processes; not needed under srun or mpiexec",
    )
    if is_follower():
        parser.error = _leave_quietly  # type: ignore[method-assign]


def _leave_quietly(message: str) -> NoReturn:
    """Exit with status 0, or the launcher might kill the first rank before it has spoken."""
    sys.exit(0)
