"""One table of a job, with typed access and messages that name the key at fault."""

import json
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import numpy as np

from slit_hpc.data.spelling import spelt
from slit_hpc.data.words import match, suggestion
from slit_hpc.errors import InputError


def is_number(value: Any) -> bool:
    """True for integers and floats that fit a float64, but not for booleans."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return not isinstance(value, int) or abs(value) < 1e300


def span(low: float, high: float) -> str:
    """Return a range in words, to follow "a number" in a message."""
    if math.isinf(high):
        return "" if math.isinf(low) else f" >= {low:g}"
    return f" <= {high:g}" if math.isinf(low) else f" from {low:.10g} to {high:.10g}"


class Table:
    """A table whose keys are all among `known`. `label` is its name in messages."""

    def __init__(self, label: str, content: Any, known: Iterable[str]) -> None:
        self.label = label
        self.content: dict[str, Any] = {}
        if not isinstance(content, Mapping):
            raise InputError(f"{label} = {_shown(content)}: must be a table")
        known = list(known)
        for written, value in content.items():
            key = match(str(written), known)
            if key is None:
                name = self.name(str(written))
                raise InputError(f"unknown key {name!r}; {suggestion(str(written), known)}")
            if key in self.content:
                raise InputError(f"{self.name(key)} is given twice, in two spellings")
            if value is not None:
                self.content[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise InputError(f"{self.name(key)} is missing")
        return self.content[key]

    def name(self, key: str) -> str:
        """Return a key's name for messages, such as "mass0.theta_E"."""
        if self.label == "data":
            return spelt(key)
        return f"{self.label}.{key}" if self.label else key

    def refuse(self, key: str, reason: str) -> NoReturn:
        """Raise an InputError that gives the key, its value and the reason."""
        raise InputError(f"{self.name(key)} = {_shown(self[key])}: {reason}")

    def _get(self, key: str, default: Any) -> Any:
        return self[key] if default is None else self.content.get(key, default)

    def number(
        self, key: str, low: float = -math.inf, high: float = math.inf, default: float | None = None
    ) -> float:
        """Return a finite number within the limits. Without a default, the key is required."""
        if key not in self and default is not None:
            return default
        value = self[key]
        if not (is_number(value) and math.isfinite(value) and low <= value <= high):
            self.refuse(key, f"must be a finite number{span(low, high)}{_unquote(value)}")
        return float(value)

    def positive(self, key: str, default: float | None = None) -> float:
        """Return a number above zero, whose square and inverse square are finite."""
        value = self.number(key, default=default)
        if not 1e-100 < value < 1e100:
            self.refuse(key, "must be above 0" if value <= 0 else "must be from 1e-100 to 1e100")
        return value

    def whole(self, key: str, low: float, high: float, default: int | None = None) -> int:
        """Return an integer within the limits. It may be typed like 3.0."""
        value = self._get(key, default)
        if not (is_number(value) and low <= value <= high and float(value).is_integer()):
            self.refuse(key, f"must be a whole number{span(low, high)}{_unquote(value)}")
        return int(value)

    def choice(self, key: str, allowed: Iterable[str], default: str | None = None) -> str:
        """Return the allowed word that a key's value is, in any letter case."""
        value, allowed = self._get(key, default), list(allowed)
        word = match(value, allowed) if isinstance(value, str) else None
        return word or self.refuse(key, f"unknown; {suggestion(str(value), allowed)}")

    def is_off(self, key: str) -> bool:
        """Whether the key is stated as `false`, which turns its default off."""
        return self.content.get(key) is False

    def flag(self, key: str, default: bool = False) -> bool:
        """The value of a key that must be true or false."""
        value = self._get(key, default)
        return bool(value) if isinstance(value, bool) else self.refuse(key, "must be true or false")

    def numbers(self, key: str) -> list[float]:
        """Return the finite numbers of a key that holds one number or a list of them."""
        value = self[key]
        values = list(value) if isinstance(value, list | tuple | range) else [value]
        if isinstance(value, np.ndarray):
            values = value.ravel().tolist()
        if not values or not all(is_number(v) and math.isfinite(v) for v in values):
            self.refuse(key, "must hold finite numbers, and at least one")
        return [float(v) for v in values]

    def pair(self, key: str, default: tuple[float, float] | None = None) -> tuple[float, float]:
        """Return the two numbers of a key that is typed as [x, y]."""
        values = self.numbers(key) if key in self or default is None else default
        if len(values) != 2 or max(map(abs, values)) > 1e9:
            self.refuse(key, "must be two numbers, [x, y], each below 1e9 in size")
        return values[0], values[1]

    def tables(self, key: str) -> list[Any]:
        """Return the entries of an array of tables. A single table counts as one entry."""
        value = self._get(key, [])
        entries = [value] if isinstance(value, Mapping) else value
        if not isinstance(entries, list | tuple) or not all(
            isinstance(entry, Mapping) for entry in entries
        ):
            self.refuse(key, f"must be given as [[{self.name(key)}]] tables")
        return list(entries)

    def only(self, keys: Iterable[str], condition: bool, when: str) -> None:
        """Refuse keys that would have no effect unless the condition holds."""
        for key in keys:
            if key in self and not condition:
                self.refuse(key, f"applies only {when}")


def _unquote(value: Any) -> str:
    return ", without quotes" if isinstance(value, str) else ""


def _shown(value: Any) -> str:
    if type(value).__module__.startswith("astropy"):
        return f"a {type(value).__name__}"
    if isinstance(value, np.ndarray) and value.size > 9:
        return "an array" if value.ndim == 2 else f"an array of shape {value.shape}"
    text = _as_typed(value)
    return text if len(text) <= 200 else text[:200] + "..."


def _as_typed(value: Any) -> str:
    """Show a value on one line, much as the user typed it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        entries = (f"{_as_typed(str(k))[1:-1]} = {_as_typed(v)}" for k, v in value.items())
        return f"{{ {', '.join(entries)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_typed, value))}]"
    if isinstance(value, int | float):
        return str(value).lower()
    return json.dumps(str(value), ensure_ascii=False)
