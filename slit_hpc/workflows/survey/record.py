"""What a survey knows of one lens, which it keeps in that lens's folder."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from slit_hpc.errors import InputError
from slit_hpc.io.atomic import replacing
from slit_hpc.io.old_formats.survey import upgrade_record
from slit_hpc.io.plugins import plugin_checksum
from slit_hpc.version import LIKELIHOOD
from slit_hpc.workflows.survey.places import whereabouts
from slit_hpc.workflows.survey.stamps import Stamp, has_changed

FORMAT_VERSION = 2  # which adds the likelihood's number, the flags, and every file of the job
JOB, PICTURE, RECORD = "job.toml", "fit.jpg", "result.json"


@dataclass(frozen=True)
class Settings:
    """What the command line asks of every lens."""

    quick: bool
    r_pix: Sequence[float]  # or none, for those of `init`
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
    disk_fault: bool = False  # whether a file could not be written or read, as on a full disk
    notes: Sequence[str] = ()  # the fit's warnings that are not among the reasons

    @classmethod
    def failure(cls, cause: object, **fields: Any) -> "Outcome":
        """A row with grade C."""
        return cls("C", [f"No fit: {cause}".removesuffix(".") + "."], **fields)

    @classmethod
    def of_disk(cls, error: Exception) -> "Outcome":
        """The row of a lens that met a fault of the disk, and that the next run tries again."""
        return cls.failure(str(error).partition("\n")[0], transient=True, disk_fault=True)


@dataclass(frozen=True)
class Record:
    """A lens that is begun has `inputs`, then a `job`, and at last an `outcome`."""

    name: str
    recipe: str  # a digest of `flags`
    paths: list[str]  # of the files that the catalogue names, as seen from the lens's folder
    inputs: list[Stamp]  # of those files
    job: dict[str, Stamp] = field(default_factory=dict)  # the job and its other files, as fitted
    is_edited: bool = False  # whether the user has written or changed the job
    settings: dict[str, Any] = field(default_factory=dict)  # of the outcome
    outcome: Outcome | None = None
    seconds: dict[str, float] = field(default_factory=dict)  # CPU, by stage, less any stopped one
    megabytes: float = 0.0
    notes: Sequence[str] = ()  # the warnings of `init`
    likelihood: int = LIKELIHOOD
    home: str = ""  # where the lens's folder lay
    flags: list[dict[str, Any]] = field(default_factory=list)  # of each row, without paths
    modules: dict[str, str] = field(default_factory=dict)  # checksums of plugins that are no file
    chains: dict[str, Stamp] = field(default_factory=dict)  # that the outcome was taken from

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
        self.record = self.path / RECORD

    def load(self) -> Record | None:
        """The lens's record, as `read_record` gives it."""
        return read_record(self.path)

    def save(self, record: Record) -> None:
        """Write the record whole or not at all."""
        with replacing(self.record) as file:
            file.write(json.dumps({"format_version": FORMAT_VERSION, **asdict(record)}).encode())


def read_record(folder: Path) -> Record | None:
    """The record in a lens's folder, or None if it is missing or damaged."""
    try:
        content = json.loads((folder / RECORD).read_bytes())
        if (version := content.pop("format_version")) <= FORMAT_VERSION:
            outcome = content.pop("outcome")
            return Record(
                **upgrade_record(content, version), outcome=outcome and Outcome(**outcome)
            )
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, AttributeError, TypeError):
        return None
    raise InputError(f"{folder / RECORD} has format {version}; this release reads {FORMAT_VERSION}")


def edited_file(folder: Path, record: Record) -> str | None:
    """The name of the job, or of a file or plugin of it, that is not what the record has."""
    if not record.job:
        return JOB if (folder / JOB).exists() else None
    for name, old in record.job.items():
        is_gone = Path(name).name == name and not (folder / name).exists()
        if is_gone or has_changed(whereabouts(name, folder, record.home), old):
            return name
    changed = (k for k, old in record.modules.items() if plugin_checksum(k) not in (old, ""))
    return next(changed, None)


def changed_file(folder: Path, record: Record, inputs: Sequence[Path] = ()) -> str | None:
    """The name of any file behind a record's outcome that has changed since.

    `inputs` are where the catalogue has its files now, if that is known. A file outside the lens's
    folder that is away has not changed, and nor has a chain that was deleted.
    """
    inputs = inputs or [whereabouts(name, folder, record.home) for name in record.paths]
    stamps = [*zip(inputs, record.inputs, strict=False)]
    stamps += [(folder / name, old) for name, old in record.chains.items()]
    changed = (path.name for path, old in stamps if has_changed(path, old))
    return next(changed, None) or edited_file(folder, record)
