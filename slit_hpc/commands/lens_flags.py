"""The flags that describe a lens, which `init` and `survey` share."""

import argparse
import re
from typing import Any

from slit_hpc.commands.arguments import each, number, whole_number
from slit_hpc.data.lens_options import OPTIONS, Kind, NumberRange, Option
from slit_hpc.data.spelling import flag_of


def add_lens_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of a lens. The image, its PSF and its band are not among them."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # as in --dec -02:12:00
    for name, option in OPTIONS.items():
        parser.add_argument(flag_of(name), dest=name, help=option.help, **_parsing(option))


def lens_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the values of the lens's flags, as the keywords that `find_lens` takes."""
    return {name: getattr(args, name) for name in OPTIONS}


def _parsing(option: Option) -> dict[str, Any]:
    """Return the keywords with which `add_argument` parses an option's values."""
    parse: Any = str
    match option.takes:
        case Kind.SWITCH:
            return {"action": "store_true"}
        case Kind.YES_OR_NO:
            return {"action": argparse.BooleanOptionalAction}
        case Kind.ROLES:
            entry = {"type": _number_or_word, "nargs": option.count, "metavar": option.metavar}
            return {"action": "append", **entry}
        case tuple() as words:
            return {"choices": words}
        case NumberRange(minimum, exclusive, whole):
            parse = whole_number(int(minimum)) if whole else number(minimum, exclusive=exclusive)
    return {
        "type": each(parse) if option.per_image else parse,
        "nargs": option.count if option.count > 1 else None,
        "metavar": option.metavar,
    }


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
