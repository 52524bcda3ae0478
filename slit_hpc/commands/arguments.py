"""The flags that commands share, and argparse types that say what is allowed."""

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


class ValueList(str):
    """The several values of one flag, which argparse takes for a single word."""

    values: tuple[str, ...]

    def __new__(cls, values: Sequence[str]) -> "ValueList":
        word = super().__new__(cls, values[0])
        word.values = tuple(values)
        return word


def whole_number(minimum: int) -> Callable[[str], int]:
    """Return an argparse type for integers from `minimum` up."""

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
    """Return an argparse type for finite numbers from `minimum` up, or above it if `exclusive`."""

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


def each(parse: Callable[[str], T]) -> Callable[[str], T | list[T]]:
    """Return an argparse type that gives one value, or a list of them for a `ValueList`."""
    return lambda word: [*map(parse, word.values)] if isinstance(word, ValueList) else parse(word)


def gathered(
    words: Sequence[str], numbers: Collection[str], files: Collection[str], bands: int
) -> list[str]:
    """Return the command line with the several values of a flag gathered into a `ValueList`.

    With `nargs="+"`, argparse would let a flag swallow the image's name after it. Here a flag of
    `numbers` takes only numbers, and a flag of `files` takes several words only if the command line
    has `bands`, and at least one word follows for each of them.
    """
    result, rest = [], list(words)
    while rest:
        result.append(flag := rest.pop(0))
        fits = _is_number if flag in numbers else lambda word: not word.startswith("-")
        values = list(takewhile(fits, rest))
        if len(values) > 1 and (flag in numbers or (flag in files and len(values) >= bands > 0)):
            result.append(ValueList(values))
            del rest[: len(values)]
    return result


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[.\d]+([eE][-+]?\d+)?", word))


def add_job_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the job file and `--r-pix`, for a command that works on one job at one resolution."""
    parser.add_argument("job", type=Path, metavar="JOB", help="the job file")
    add_r_pix_argument(parser)


def add_r_pix_argument(parser: argparse.ArgumentParser) -> None:
    """Add `--r-pix`, which chooses one source resolution."""
    parser.add_argument(
        "--r-pix",
        type=number(1),
        metavar="R",
        help="source pixels across an image pixel (default: the middle of the job's list, or the "
        "lower of the middle two)",
    )


def add_single_solve_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the job file, `--r-pix` and `--threads`, for a command that runs in one process."""
    add_job_arguments(parser)
    parser.add_argument(
        "--threads", type=whole_number(1), default=1, metavar="N", help="for large images"
    )


def add_r_pix_list(parser: argparse.ArgumentParser, default: str) -> None:
    """Add an `--r-pix` that takes several source resolutions. `default` is for its help."""
    parser.add_argument(
        "--r-pix",
        type=number(1),
        nargs="+",
        action="extend",
        metavar="R",
        help=f"the source resolutions (default: {default})",
    )


def add_plugin_argument(parser: argparse.ArgumentParser) -> None:
    """Add `--plugin`, which allows a command that reads a run to execute that run's plugins."""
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
