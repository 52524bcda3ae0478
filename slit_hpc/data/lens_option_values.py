"""Checks the values of a lens's options, and turns them into plain numbers, words and arrays."""

import math
import numbers
import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
from astropy.units import Quantity

from slit_hpc.data.catalogue.cells import in_unit_of_option
from slit_hpc.data.in_memory import in_memory
from slit_hpc.data.lens_options import OPTIONS, Kind, NumberRange
from slit_hpc.data.spelling import spelt_option
from slit_hpc.data.words import match, suggestion
from slit_hpc.errors import InputError
from slit_hpc.model.job_tables import ROLES


def checked_options(given: Mapping[str, Any], known: Collection[str] = OPTIONS) -> dict[str, Any]:
    """Return the options that are not None, with their values checked and in the options' units.

    An option that was given for each of several images becomes a list. `known` holds the names that
    the caller takes, which the message about any other name lists.
    """
    checked = {}
    for name, value in given.items():
        if name not in known:
            raise InputError(f"unknown option {name!r}; {suggestion(str(name), known)}")
        if value is not None:
            is_list = OPTIONS[name].per_image and _is_one_for_each(name, value)
            checked[name] = [_value(name, v) for v in value] if is_list else _value(name, value)
    return checked


def checked_pixels(name: str, value: Any) -> Any:
    """Return a file's name as text, and pixels that are in memory as they are."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if in_memory(value):
        return value
    with suppress(ValueError, TypeError):
        if isinstance(value, list | tuple) and (rows := np.array(value, float)).ndim == 2:
            return rows
    allowed = "the name of a file, a two-dimensional array, or a CCDData"
    if name == "noise_map" and isinstance(value, numbers.Real):
        allowed += f". For one noise level in every pixel, give {spelt_option('background_rms')}"
    refuse(name, value, allowed)


def checked_switch(name: str, value: Any) -> bool:
    """Return a value that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        refuse(name, value, "True or False")
    return bool(value)


def checked_number(name: str, value: Any, allowed: NumberRange) -> Any:
    """Return a number that must lie in a range, in the unit of the option `name`."""
    number = _without_unit(name, value)
    if number is None or number not in allowed:
        refuse(name, value, allowed)
    if name == "background_rms" and isinstance(value, Quantity):
        return value  # it is converted once the image's unit is known
    return int(number) if allowed.whole else number


def checked_role(x: Any, y: Any, role: Any) -> list[Any]:
    """Return an object's x and y in arcseconds and its role, as the list that a survey stores."""
    place = [_without_unit("roles", coordinate) for coordinate in (x, y)]
    if not all(coordinate is not None and math.isfinite(coordinate) for coordinate in place):
        refuse("roles", (x, y, role), "x and y in arcseconds, and then the role")
    if not (word := isinstance(role, str) and match(role, ROLES)):
        hint = suggestion(str(role), ROLES)
        raise InputError(f"{spelt_option('roles')}: the role {role!r} is unknown; {hint}")
    return [*place, word]


def refuse(name: str, value: Any, allowed: object) -> NoReturn:
    """Raise the error that names an option, its value and what it takes."""
    shown = repr(value)
    if len(shown) > 80 or "\n" in shown:
        shown = f"of the type {type(value).__name__}"
    raise InputError(f"{spelt_option(name)} is {shown}; allowed: {allowed}")


def _is_one_for_each(name: str, value: Any) -> bool:
    """Tell whether a value is a list with an entry for each image, and not one image's rows."""
    if OPTIONS[name].takes is not Kind.FILE:
        return _is_list(value)
    return isinstance(value, list | tuple) and not any(map(_is_list, value))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)


def _value(name: str, value: Any) -> Any:
    option = OPTIONS[name]
    match option.takes:
        case Kind.FILE:
            return checked_pixels(name, value)
        case Kind.SKY_ANGLE:
            return value if isinstance(value, str) else _degrees_as_text(name, value)
        case Kind.ROLES:
            if not _is_list(value) or not all(_is_list(v) and len(v) == 3 for v in value):
                refuse(name, value, 'a list of (x, y, role), such as [(1.2, -0.4, "star")]')
            return [checked_role(*entry) for entry in value]
        case NumberRange() as allowed if option.count == 1:
            return checked_number(name, value, allowed)
        case NumberRange() as allowed:
            if not _is_list(value) or len(value) != option.count:
                parts = ", ".join(option.metavar or ()).lower()
                refuse(name, value, f"{option.count} numbers ({parts})")
            return [checked_number(name, part, allowed) for part in value]
        case tuple() as words:
            word = match(value, words) if isinstance(value, str) else None
            return word or refuse(name, value, " or ".join(map(repr, words)))
    return checked_switch(name, value)


def _degrees_as_text(name: str, value: Any) -> str:
    degrees, limit = _without_unit(name, value), 360 if name == "ra" else 90
    if degrees is None or not abs(degrees) <= limit:
        refuse(name, value, f"degrees from -{limit} to {limit}, or sexagesimal text")
    return repr(degrees)


def _without_unit(name: str, value: Any) -> float | None:
    """Return a single real number in the option's unit, and None for any other value."""
    if isinstance(value, Quantity):
        if not value.isscalar or name not in OPTIONS:
            return None
        return in_unit_of_option(name, float(str(value.value)), str(value.unit))
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            return float(value)
    return None
