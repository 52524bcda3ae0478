"""What all commands share: dispatch, logging, `--json` and exit statuses.

A command is the module `commands.NAME`. Its docstring is its help, `configure(parser)` adds its
arguments, and `run(args)` returns an `Output`. It imports heavy modules inside `run`. It may have
`prepare(words)`, which rewrites the command line first.
"""

import argparse
import io
import json
import logging
import math
import os
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from slit_hpc.errors import SlitError, Stopped
from slit_hpc.version import __version__

COMMANDS = {
    "init": "write a starter job from an image and a PSF",
    "check": "validate a job and print what was understood",
    "reconstruct": "solve for the source at the job's values",
    "optimize": "find the best fit and its Laplace errors, or resume",
    "sample": "sample the posterior, or resume",
    "status": "show how far the chains of a run have got",
    "combine": "combine the chains with equal weight for each r_pix",
    "report": "write an HTML report, figures and tables",
    "export": "write the posterior for ArviZ, GetDist or COOLEST",
    "refine": "turn a starlet source into Sersic and shapelet components",
    "evidence": "compare models of the same pixels by their Bayesian evidence",
    "scan": "search the arcs for subhaloes, and map the least mass that would show",
    "survey": "take a catalogue of lenses from raw pixels to graded posteriors",
    "simulate": "make a mock lens and its job file",
    "calibrate": "measure the coverage of the error bars on mocks",
    "scripts": "copy the SLURM scripts into a folder",
}


class Output(NamedTuple):
    """A command's result, as text for people and as data for `--json`."""

    text: str
    data: dict[str, Any]
    failure: str = ""  # what went wrong, though there is a result to print; the status is then 1


def main(argv: Sequence[str] | None = None) -> NoReturn:
    """Run `slit-hpc NAME ...`."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="slit-hpc",
        description="Strong-lens mass posteriors with a pixelated starlet source.",
        epilog="commands:\n" + "\n".join(f"  {k:<13}{v}" for k, v in COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="see the list below")
    is_unknown = words and words[0] not in COMMANDS and not words[0].startswith("-")
    if is_unknown and (meant := get_close_matches(words[0], COMMANDS)):
        parser.error(f"unknown command {words[0]!r}; did you mean {meant[0]}?")
    run_command(parser.parse_args(words[:1]).command, words[1:])


def run_command(name: str, argv: Sequence[str] | None = None) -> NoReturn:
    """Parse one command's arguments, run it, print its result and exit."""
    module = import_module(f"slit_hpc.commands.{name}")
    parser = argparse.ArgumentParser(prog=f"slit-hpc {name}", description=module.__doc__)
    module.configure(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a batch job's locale may lack ± or θ
        sys.stdout.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if argv is None else argv
    args = _parsed(parser, getattr(module, "prepare", list)(words))
    for key, value in vars(args).items():
        if isinstance(value, Path):  # shells leave the ~ of --out=~/run as it is
            setattr(args, key, Path(os.path.expanduser(value)))
    _log_to_stderr()
    try:
        output = module.run(args)
    except Stopped as stop:
        _fail(str(stop), stop.exit_status)
    except SlitError as error:
        _fail(f"error: {error}", error.exit_status)
    except (OSError, MemoryError) as error:
        _fail(f"error: {error or 'out of memory'}", 1)
    except KeyboardInterrupt:
        _fail("interrupted", 1)
    if output is not None:  # MPI workers have nothing to say
        _print(json.dumps(_plain(output.data)) if args.json else output.text)
        if output.failure:
            _fail(f"error: {output.failure}", 1)
    sys.exit(0)


def _parsed(parser: argparse.ArgumentParser, words: Sequence[str]) -> argparse.Namespace:
    """Parse a command's arguments, and answer a misspelt flag with the nearest known one."""
    args, unknown = parser.parse_known_args(words)
    if unknown:
        flags = [flag[2:] for flag in parser._option_string_actions if flag.startswith("--")]
        typed = (word[2:].partition("=")[0] for word in unknown if word.startswith("--"))
        meant = [near for flag in typed for near in get_close_matches(flag, flags)]
        advice = f"; did you mean --{meant[0]}?" if meant else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{advice}")
    return args


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit
        if not isinstance(error, BrokenPipeError):  # as when `head` has seen enough
            _fail(f"error: cannot print the result: {error.strerror}", 1)


def _fail(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno == logging.WARNING else ""
        return prefix + record.getMessage()


class _Once(logging.Filter):
    """Drops a repeated warning. One about the data may come from the reader and from the grade."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING:
            return True
        words = record.getMessage().casefold().rstrip(".")
        is_new = words not in self._said
        self._said.add(words)
        return is_new


def _log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.addFilter(_Once())
    handler.setFormatter(_Formatter())
    logger = logging.getLogger("slit_hpc")
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)


def _plain(value: Any) -> Any:
    """Return a value as strict JSON data: arrays become lists, paths text, and NaN null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
