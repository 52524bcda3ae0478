"""The values of a TOML document: how they are compared, and how tomlkit writes them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import tomlkit
from tomlkit.items import Array, InlineTable, Item

_LINE_LENGTH = 100


def plain(value: Any) -> Any:
    """Return a value as the dictionaries, lists, numbers and texts that reading TOML gives."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple | range):
        return [plain(entry) for entry in value]
    return value if isinstance(value, int | float) else str(value)


def is_same(one: Any, other: Any) -> bool:
    """Whether two plain values are equal. 1 equals 1.0, but neither true nor the text "1"."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(is_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(is_same, one, other))
    if type(one) is type(other):
        return repr(one) == repr(other)  # which tells 0.0 from -0.0, and takes NaN for NaN
    return {type(one), type(other)} == {int, float} and one == other


def pair_up(old: Sequence[Any], new: Sequence[Any]) -> dict[int, int]:
    """Return the index in `old` of each entry of `new` that is taken to be an edit of an old one.

    The order is kept, and every entry of the shorter list gets a partner. Of the ways to do that,
    the one with the most values in common is taken.
    """
    if len(old) == len(new):
        return {index: index for index in range(len(new))}
    if len(old) < len(new):
        return {j: i for i, j in pair_up(new, old).items()}
    before, after = ([set(_leaves(entry)) for entry in entries] for entries in (old, new))

    @cache
    def best(i: int, j: int) -> tuple[int, tuple[int, ...]]:
        if j == len(new):
            return 0, ()
        shared, partners = best(i + 1, j + 1)
        paired = shared + len(before[i] & after[j]), (i, *partners)
        may_skip = len(old) - i > len(new) - j
        return skipped if may_skip and (skipped := best(i + 1, j))[0] > paired[0] else paired

    return dict(enumerate(best(0, 0)[1]))


def _leaves(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(entry, f"{path}.{key}".casefold())
    else:
        yield path, value.casefold() if isinstance(value, str) else value


def literal(value: Any) -> str:
    """Return a value as TOML on one line. Floats keep every bit."""
    return _item(plain(value)).as_string()


def key_literal(names: Sequence[str]) -> str:
    """Return a dotted key, with quotes around each name that needs them."""
    return ".".join(tomlkit.key(name).as_string() for name in names)


def assignment(names: Sequence[str], value: Any) -> str:
    """Return `key = value` for a plain value, with a line for each entry of a long list."""
    start, item = f"{key_literal(names)} = ", _item(value)
    if isinstance(item, Array) and len(start + item.as_string()) > _LINE_LENGTH:
        item.multiline(True)
    return start + item.as_string()


def reassigned(typed: str, old: Any, new: Any) -> str:
    """Return the text after a key's `=`, in which only what differs from `old` is changed."""
    start = "key ="
    document = tomlkit.parse(start + typed)
    item = document.item("key")
    if (changed := _changed(item, old, new)) is not item:
        document["key"] = changed
    return document.as_string().removeprefix(start)


def _changed(item: Any, old: Any, new: Any) -> Any:
    if is_same(old, new):
        return item
    if _is_undotted_table(item) and isinstance(new, dict) and old.keys() == new.keys():
        for key in new:
            if (entry := _changed(item[key], old[key], new[key])) is not item[key]:
                item[key] = entry
        return item
    if isinstance(item, Array) and isinstance(new, list):
        partners = pair_up(old, new)
        for index in sorted(set(range(len(old))) - set(partners.values()), reverse=True):
            del item[index]
        for index, value in enumerate(new):
            if index not in partners:
                item.insert(index, _item(value))
            elif (entry := _changed(item[index], old[partners[index]], value)) is not item[index]:
                item[index] = entry
        return item
    return _item(new)


def _is_undotted_table(item: Any) -> bool:
    """Whether an item is an inline table without dotted keys, which tomlkit can edit in place."""
    return isinstance(item, InlineTable) and not any(
        key and key.is_dotted() for key, _ in item.value.body
    )


def _item(value: Any) -> Item:
    if isinstance(value, dict):  # tomlkit's own layout has no space inside the braces
        entries = (f"{key_literal([key])} = {_item(v).as_string()}" for key, v in value.items())
        return tomlkit.value("{ " + ", ".join(entries) + " }")
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_item, value))
        return array
    if isinstance(value, str):  # tomlkit writes \e, which only readers of TOML 1.1 know
        text = tomlkit.string(value).as_string()
        return tomlkit.value(re.sub(r"\\.", lambda m: r"\u001b" if m[0] == r"\e" else m[0], text))
    return tomlkit.item(value)
