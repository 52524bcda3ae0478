"""What a survey knows of one lens, which it keeps in that lens's folder."""

import hashlib
import itertools
import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from slit_hpc.errors import InputError
from slit_hpc.io.atomic import replacing
from slit_hpc.workflows.survey.catalogue import FILE_KEYS, Lens, first_word
from slit_hpc.workflows.survey.stamps import Stamp, is_unchanged, stamp

FORMAT_VERSION = 1
JOB, PICTURE = "job.toml", "fit.jpg"


@dataclass(frozen=True)
class Settings:
    """What the command line asks of every lens."""

    quick: bool
    r_pix: tuple[float, ...]  # or none, for those of `init`
    minutes: float
    megabytes: float


@dataclass(frozen=True)
class Outcome:
    """A graded fit, or the reason why there is none."""

    grade: str
    reasons: Sequence[str] = ()
    method: str = ""  # "chain", "laplace", or nothing if the fit failed
    values: dict[str, Sequence[float]] = field(default_factory=dict)  # each with its error
    facts: dict[str, float] = field(default_factory=dict)  # such as chi2_nu
    slope: Sequence[Any] = ()  # the fields of a `Marginal`
    limit: str = ""  # the field of `Settings` that it passed
    transient: bool = False  # whether the next run should try again

    @classmethod
    def failure(cls, cause: object, **fields: Any) -> "Outcome":
        """A row with grade C."""
        return cls("C", [f"No fit: {cause}".removesuffix(".") + "."], **fields)


@dataclass(frozen=True)
class Record:
    """A lens that is begun has `inputs`, then a `job`, and at last an `outcome`."""

    name: str
    recipe: str
    paths: list[str]
    inputs: list[Stamp]
    job: dict[str, Stamp] = field(default_factory=dict)  # the job's own files, as last fitted
    is_edited: bool = False
    settings: dict[str, Any] = field(default_factory=dict)  # of the outcome
    outcome: Outcome | None = None
    seconds: dict[str, float] = field(default_factory=dict)  # CPU, by stage, less any stopped one
    megabytes: float = 0.0
    notes: Sequence[str] = ()  # the warnings of `init`

    @classmethod
    def begun(cls, lens: Lens, settings: Settings) -> "Record":
        """Before any work."""
        paths, inputs = list(map(str, lens.files)), list(map(stamp, lens.files))
        return cls(lens.name, _recipe(lens, settings), paths, inputs)

    def is_of(self, lens: Lens, settings: Settings) -> bool:
        """Whether the lens's rows and files are still the same."""
        return self.recipe == _recipe(lens, settings) and all(
            map(is_unchanged, lens.files, self.inputs)
        )

    def answers(self, settings: Settings) -> bool:
        """Whether a new try could give no more. Chains answer --quick too."""
        found, old = self.outcome, self.settings
        if found is None or found.transient:
            return False
        if found.limit and getattr(settings, found.limit) > old[found.limit]:
            return False
        return old["quick"] == settings.quick or found.method == "chain"


class LensFolder:
    """Its name is the lens's, if that is safe on any disk and in any shell."""

    def __init__(self, out: Path, name: str) -> None:
        if not re.fullmatch(r"[A-Za-z0-9]([\w+.-]{0,78}[\w+-])?", name, re.ASCII):
            plain = re.sub(r"[^A-Za-z0-9+]+", "_", name).strip("_+")[:60] or "lens"
            name = f"{plain}={hashlib.sha256(name.encode()).hexdigest()[:10]}"
        self.relative = f"lenses/{name}"
        self.path = out / self.relative
        self.record = self.path / "result.json"

    def load(self) -> Record | None:
        """None if there is none, or if it is damaged. The lens is then fitted again."""
        try:
            content = json.loads(self.record.read_bytes())
            if (version := content.pop("format_version")) <= FORMAT_VERSION:
                outcome = content.pop("outcome")
                return Record(**content, outcome=outcome and Outcome(**outcome))
        except (FileNotFoundError, ValueError, KeyError, AttributeError, TypeError):
            return None
        raise InputError(f"{self.record} has format {version}; this release reads {FORMAT_VERSION}")

    def save(self, record: Record) -> None:
        """Whole or not at all."""
        with replacing(self.record) as file:
            file.write(json.dumps({"format_version": FORMAT_VERSION, **asdict(record)}).encode())

    def finished(self, lens: Lens, settings: Settings) -> Record | None:
        """The record, if it holds the outcome of the lens as it is now."""
        record = self.load()
        is_current = record and record.outcome and record.is_of(lens, settings)
        return record if record and is_current and not self.is_edited(record) else None

    def answered(self, lens: Lens, settings: Settings) -> Record | None:
        """The same, if a new try could also give no more."""
        record = self.finished(lens, settings)
        return record if record and record.answers(settings) else None

    def job_stamps(self) -> dict[str, Stamp]:
        """Of the job and its masks."""
        paths = [self.path / JOB, *self.path.glob("job_mask*.fits")]
        return {path.name: stamp(path) for path in paths}

    def is_edited(self, record: Record) -> bool:
        """Whether those have changed since the record was made."""
        return not all(is_unchanged(self.path / name, old) for name, old in record.job.items())


def set_aside(folder: Path, paths: Sequence[Path]) -> None:
    """Move files of an earlier fit into a new folder within `folder`."""
    if paths:
        names = (folder / f"earlier{number}" for number in itertools.count(1))
        (aside := next(name for name in names if not name.exists())).mkdir()
        for path in paths:
            path.rename(aside / path.name)


def _recipe(lens: Lens, settings: Settings) -> str:
    """Files count by their content, so only an extension's name is taken from their paths."""
    files = iter(lens.files)

    def unplaced(value: Any) -> str:
        return first_word(value).removeprefix(str(next(files)))

    rows = [
        {key: value for key, value in row.items() if value is not None}
        | {key: unplaced(row[key]) for key in FILE_KEYS if row[key]}
        for row in lens.rows
    ]
    text = json.dumps([rows, settings.r_pix], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
