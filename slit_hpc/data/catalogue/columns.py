"""Works out what each column of a catalogue means, from its heading and its unit."""

import logging
import re
from collections.abc import Sequence
from itertools import takewhile, zip_longest
from typing import NamedTuple

from slit_hpc.data.catalogue.table_file import Line, TextTable
from slit_hpc.data.words import suggestion
from slit_hpc.errors import InputError

log = logging.getLogger(__name__)

_REQUIRED = ("name", "image")
# The names that VizieR, SExtractor and the archives give to a position, without punctuation.
_FRAME = "(j2000|2000|icrs)?(deg|degrees)?"
_ALIASES = {
    "ra": re.compile(f"(ra|rightascension){_FRAME}|rahms|alphaj2000"),
    "dec": re.compile(f"(de|dec|decl|declination){_FRAME}|decdms|deltaj2000"),
    "roles": re.compile("role"),  # as the flag is spelt
}
_OTHER_POSITIONS = re.compile("ra[hms]|rab?1950|glon|x(win)?(image|world)")
_NOTHING = re.compile(r"[-–—=:\s]*")
_NO_VALUE = re.compile(rf"{_NOTHING.pattern}|[(\[].*[)\]]|#?\s*(units?|text|str|string|char)", re.I)


class Column(NamedTuple):
    """A catalogue's column. `key` is the option that it gives, or None if no fit reads it."""

    heading: str
    key: str | None
    unit: str

    @property
    def is_position(self) -> bool:
        """Whether the column says where a lens lies, even in a form that is not read."""
        is_other = _OTHER_POSITIONS.fullmatch(_letters(self.heading))
        return self.key in ("ra", "dec", "cutout") or bool(is_other)


def header_score(cells: Sequence[str]) -> float:
    """Return the share of the required columns, name and image, that a row's cells name."""
    return len({_letters(_split(cell)[0]) for cell in cells} & {*_REQUIRED}) / len(_REQUIRED)


def read_columns(table: TextTable, known: Sequence[str]) -> tuple[list[Column], list[Line]]:
    """Return the columns, and the rows of data. A row of units or dashes belongs to the header."""
    if not table.header:
        raise InputError("it holds no rows; each needs a name and an image")
    header = [table.header[0].removeprefix("#").strip(), *table.header[1:]]
    words = [_letters(_split(cell)[0]) for cell in header]
    for key in _REQUIRED:
        if key not in words:
            held = "".join(filter(str.isprintable, ", ".join(header)))[:300]
            raise InputError(f"it has no column {key!r}; its header holds {held}")
    places = [words.index(key) for key in _REQUIRED]

    def continues_header(line: Line) -> bool:
        return all(_NO_VALUE.fullmatch("".join(line.cells[i : i + 1])) for i in places)

    further = [line.cells for line in takewhile(continues_header, table.lines)]
    if not (lines := table.lines[len(further) :]):
        raise InputError("it holds no rows; each needs a name and an image")
    stacks = list(zip_longest(header, table.above, table.units, *further, fillvalue=""))
    columns = [_column(known, *stack) for stack in stacks[: len(header)]]
    return _one_for_each_key(columns), lines


def name_unused(columns: Sequence[Column], known: Sequence[str], catalogue: object) -> None:
    """Log the user's own columns, with a warning for one that may be a misspelt flag."""
    missing = [key for key in known if key not in {column.key for column in columns}]
    words, level = [], logging.INFO
    for heading in (column.heading for column in columns if column.heading and not column.key):
        hint, is_near, _ = suggestion(heading, missing).partition("?")
        words.append(f"{heading} ({hint}?)" if is_near else heading)
        level = logging.WARNING if is_near else level
    if words:
        text = "%s: these columns are no flags of init, and are only copied into the tables: %s"
        log.log(level, text, catalogue, ", ".join(words))


def _column(known: Sequence[str], heading: str, above: str, unit: str, *rest: str) -> Column:
    """Read a heading, which may be split over the rows above and below it, or end in a unit."""
    below = next((cell for cell in rest if not _NOTHING.fullmatch(cell)), "")
    word, stated = _split(heading)
    apart = unit or below.strip("()[]")
    unit = unit or stated or apart
    readings = (
        (heading, unit if stated.lower().startswith("deg") else apart),  # as in RA (J2000)
        (word, unit),
        (f"{heading} {below}", ""),
        (f"{above} {word}", unit),
        (f"{word} {above}", unit),
    )
    for text, column_unit in readings if heading else ():
        letters = _letters(text)
        keys = [key for key in known if _letters(key) == letters]
        if keys := keys or [key for key, form in _ALIASES.items() if form.fullmatch(letters)]:
            return Column(heading, keys[0], column_unit)
    return Column(heading, None, unit)


def _one_for_each_key(columns: Sequence[Column]) -> list[Column]:
    """Leave each key to one column: the one that is named exactly so, or else the first."""
    chosen: dict[str, int] = {}
    for key in filter(None, dict.fromkeys(column.key for column in columns)):
        places = [i for i, column in enumerate(columns) if column.key == key]
        plain = [i for i in places if _letters(columns[i].heading) == _letters(key)]
        if plain[1:]:
            raise InputError(f"two columns are called {key!r}; remove one")
        chosen[key] = (plain or places)[0]
    return [c if i in chosen.values() else c._replace(key=None) for i, c in enumerate(columns)]


def _split(heading: str) -> tuple[str, str]:
    """Split a heading such as "ra [deg]" into its word and its unit."""
    parts = re.fullmatch(r"(.+?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*", heading[:200], re.DOTALL)
    return (parts[1], (parts[2] or parts[3] or "").strip()) if parts else (heading, "")


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())
