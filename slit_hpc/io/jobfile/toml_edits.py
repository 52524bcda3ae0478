"""Changes a TOML text so that it holds other values, and keeps its comments, order and layout.

The text is cut into statements, each a heading or a `key = value`, with the comment lines directly
above it. tomlkit edits the values. It cannot be left to place the statements too, because it counts
the comment above a heading as part of the table before it.
"""

import logging
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from tomlkit.exceptions import TOMLKitError

from slit_hpc.io.jobfile.toml_values import assignment, is_same, key_literal, pair_up, reassigned

KeyPath = tuple[Any, ...]  # names and indices from the top, such as ("mass", 0, "theta_E")

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Statement:
    """A heading, a `key = value`, or else a blank line. Every text ends with a newline."""

    text: str
    path: KeyPath = ()  # of the table or the key; empty for a blank line
    heading: KeyPath | None = None  # of the table under which a key stands; None if it is no key
    above: str = ""  # the comment lines

    @property
    def is_heading(self) -> bool:
        return bool(self.path) and self.heading is None

    @property
    def is_blank(self) -> bool:
        return not (self.above + self.text).strip()

    def is_within(self, path: KeyPath) -> bool:
        return self.path[: len(path)] == path


def edited(text: str, document: dict[str, Any]) -> str:
    """Return a TOML text, which may be empty, changed as little as will make it hold `document`."""
    if not text:
        return _Editor("").holding(document)
    with suppress(TOMLKitError, tomllib.TOMLDecodeError):
        if is_same(tomllib.loads(result := _Editor(text).holding(document)), document):
            return result
    log.warning("the job's layout could not be kept, so it is written without its comments")
    return edited("", document)


def commented(text: str, comments: Mapping[str, str]) -> str:
    """Add comments above tables ("mass0"), above keys ("data.psf") or at the top ("").

    A comment that stands there already is not repeated.
    """
    statements = _statements(text)
    by_label = {label.casefold(): _comment(comment) for label, comment in comments.items()}
    for statement in statements:
        if statement.path and (comment := by_label.get(_label(statement), "")):
            statement.above += "" if comment in statement.above else comment
    text, top = _joined(statements), by_label.get("", "")
    return text if top in text else top + "\n" * text.startswith("#") + text


def _label(statement: _Statement) -> str:
    label = "".join(f".{part}" if isinstance(part, str) else str(part) for part in statement.path)
    return (label if statement.heading == () else label[1:]).casefold()


def _comment(text: str) -> str:
    lines = ("".join(c if c.isprintable() else " " for c in line) for line in text.splitlines())
    return "".join(f"# {line}".rstrip() + "\n" for line in lines)


class _Editor:
    """The statements of a text. Their paths remain those of the text as it was given."""

    def __init__(self, text: str) -> None:
        self.statements = _statements(text)

    def holding(self, document: dict[str, Any]) -> str:
        """Return the text after the changes that make it hold the document."""
        for statement in self.statements:  # a [table] that gains a second becomes [[table]]
            is_single = statement.is_heading and len(statement.path) == 1
            if is_single and _is_tables(document.get(statement.path[0])):
                statement.text = f"[{statement.text.strip()}\n".replace("]", "]]", 1)
        self.statements = _statements(text := _joined(self.statements))
        self._update((), tomllib.loads(text), document)
        return _joined(self.statements).strip("\n") + "\n"

    def _update(self, path: KeyPath, old: Any, new: Any) -> None:
        if is_same(old, new):
            return
        statement = next((s for s in self.statements if path and s.path == path), None)
        if statement and not statement.is_heading:
            split = _key_of(statement.text)[1]
            statement.text = statement.text[:split] + reassigned(statement.text[split:], old, new)
        elif isinstance(old, dict) and isinstance(new, dict) and (new or statement):
            for key in old.keys() - new.keys():
                self._drop((*path, key))
            for key, value in new.items():
                if key in old:
                    self._update((*path, key), old[key], value)
                else:
                    self._add((*path, key), value)
        elif _is_tables(old) and _is_tables(new):
            self._update_tables(path, old, new)
        else:
            self._drop(path)
            self._add(path, new)

    def _update_tables(self, path: KeyPath, old: list[Any], new: list[Any]) -> None:
        partners = pair_up(old, new)
        for index in set(range(len(old))) - set(partners.values()):
            self._drop((*path, index))
        previous = None
        for index, table in enumerate(new):
            if index in partners:
                self._update(previous := (*path, partners[index]), old[partners[index]], table)
                continue
            section = _section(added := (*path, len(old) + index), table)
            if previous:
                self._insert(self._places(previous)[-1] + 1, [_Statement("\n"), *section])
            else:
                self._insert(self._places(path)[0], [*section, _Statement("\n")])
            previous = added

    def _add(self, path: KeyPath, value: Any) -> None:
        if not path[1:] and (isinstance(value, dict) or _is_tables(value)):
            is_single = isinstance(value, dict)
            for index, table in enumerate([value] if is_single else value):
                gap = [_Statement("\n")] if self.statements and self.statements[-1].path else []
                self.statements += gap + _section(path if is_single else (*path, index), table)
            return
        headings = [
            s.path for s in self.statements if s.is_heading and s.path == path[: len(s.path)]
        ]
        heading = max(headings, key=len, default=())
        line = _Statement(assignment(path[len(heading) :], value) + "\n", path, heading)
        under = [
            index
            for index, s in enumerate(self.statements)
            if s.heading == heading or (s.is_heading and s.path == heading)
        ]
        if beside := [index for index in under if self.statements[index].is_within(path[:-1])]:
            self._insert(beside[-1] + 1, [line])
        elif under:
            self._insert(under[-1] + 1, [line])
        else:  # the first key above every heading
            first = next((i for i, s in enumerate(self.statements) if s.path), None)
            self._insert(first or 0, [line] if first is None else [line, _Statement("\n")])

    def _drop(self, path: KeyPath) -> None:
        while places := self._places(path):
            index = places[-1]
            statement = self.statements.pop(index)
            if index == 0 and statement.above:  # which may be about the whole file
                self._insert(0, [_Statement("", above=statement.above)])
            elif statement.is_heading and index and self.statements[index - 1].is_blank:
                del self.statements[index - 1]

    def _places(self, path: KeyPath) -> list[int]:
        return [index for index, s in enumerate(self.statements) if s.is_within(path)]

    def _insert(self, index: int, statements: list[_Statement]) -> None:
        self.statements[index:index] = statements


def _is_tables(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _section(path: KeyPath, table: dict[str, Any]) -> list[_Statement]:
    """Return the heading and the keys of a new table."""
    name = key_literal([part for part in path if isinstance(part, str)])
    heading = _Statement(f"[{name}]\n" if isinstance(path[-1], str) else f"[[{name}]]\n", path)
    keys = (_Statement(assignment([k], v) + "\n", (*path, k), path) for k, v in table.items())
    return [heading, *keys]


def _joined(statements: list[_Statement]) -> str:
    return "".join(statement.above + statement.text for statement in statements)


def _statements(text: str) -> list[_Statement]:
    """Cut a valid TOML text into statements, which give the same text when they are joined."""
    statements, above = [], ""
    heading: KeyPath = ()
    counts: Counter[KeyPath] = Counter()  # of the tables so far in each array of tables
    for piece in _pieces(text):
        if (start := piece.lstrip()[:1]) == "#":
            above += piece
            continue
        if not start:
            statements.append(_Statement(piece, above=above))
        elif start == "[":
            heading = ()
            for name in (names := _names(tomllib.loads(piece))):
                heading += (name,)
                is_last = sum(isinstance(part, str) for part in heading) == len(names)
                counts[heading] += is_last and piece.lstrip().startswith("[[")
                heading += (counts[heading] - 1,) if counts[heading] else ()
            statements.append(_Statement(piece, heading, above=above))
        else:
            statements.append(_Statement(piece, (*heading, *_key_of(piece)[0]), heading, above))
        above = ""
    return [*statements, _Statement("", above=above)] if above else statements


def _pieces(text: str) -> Iterator[str]:
    """Yield each line, but the lines of a value that spans several as one."""
    piece = ""
    for line in text.removesuffix("\n").split("\n") if text else ():
        piece += line + "\n"
        if "#" in line or not line.endswith(","):  # or else a list surely goes on
            with suppress(tomllib.TOMLDecodeError):
                tomllib.loads(piece)
                yield piece
                piece = ""


def _key_of(text: str) -> tuple[list[str], int]:
    """Return the names in the dotted key of a `key = value`, and the position after its `=`."""
    end = 0
    while True:  # a quoted key may hold an = of its own
        end = text.index("=", end) + 1
        with suppress(tomllib.TOMLDecodeError):
            return _names(tomllib.loads(text[:end] + "0")), end


def _names(nested: Any) -> list[str]:
    """Return the keys of dictionaries of which each holds only the next."""
    if not (isinstance(nested, dict) and nested):
        return []
    ((name, inner),) = nested.items()
    return [name, *_names(inner)]
