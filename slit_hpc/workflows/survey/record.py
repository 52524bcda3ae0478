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

FORMAT_VERSION = 2  # format 1 lacks the likelihood's number, the flags, and some files' stamps
JOB, PICTURE, RECORD = "job.toml", "fit.jpg", "result.json"


@dataclass(frozen=True)
class Settings:
    """What a run asks of every lens.

    Attributes:
        quick: Whether to stop at the Laplace errors.
        r_pix: The source resolutions, or none for those that `init` chooses.
        minutes: The longest that a lens may take in one run.
        megabytes: The most memory that a lens may take.
    """

    quick: bool
    r_pix: Sequence[float]
    minutes: float
    megabytes: float


@dataclass(frozen=True)
class Outcome:
    """A lens's graded fit, or the reason why there is none.

    Attributes:
        grade: A, B or C.
        reasons: The warnings that explain the grade.
        method: "chain", "laplace", or nothing if the fit failed.
        values: The value and the error of each sampled and derived quantity.
        facts: The columns that have no error, such as chi2_nu.
        slope: The fields of the slope's `Marginal`, if the slope was free.
        limit: The field of `Settings` whose limit the fit passed, if it passed one.
        transient: Whether the next run should try the lens again.
        disk_fault: Whether a file could not be written or read, as on a full disk.
        notes: The fit's warnings that are not among the reasons.
    """

    grade: str
    reasons: Sequence[str] = ()
    method: str = ""
    values: dict[str, Sequence[float]] = field(default_factory=dict)
    facts: dict[str, float] = field(default_factory=dict)
    slope: Sequence[Any] = ()
    limit: str = ""
    transient: bool = False
    disk_fault: bool = False
    notes: Sequence[str] = ()

    @classmethod
    def failure(cls, cause: object, **fields: Any) -> "Outcome":
        """Return the outcome, with grade C, of a lens that could not be fitted."""
        return cls("C", [f"No fit: {cause}".removesuffix(".") + "."], **fields)

    @classmethod
    def of_disk(cls, error: Exception) -> "Outcome":
        """Return the outcome of a lens that met a disk's fault, which the next run tries again."""
        return cls.failure(str(error).partition("\n")[0], transient=True, disk_fault=True)


@dataclass(frozen=True)
class Record:
    """The content of a lens's result.json. It gains `inputs`, a `job` and an `outcome` in turn.

    Attributes:
        name: The lens's name in the catalogue.
        recipe: A digest of `flags`.
        paths: The files that the catalogue names, as seen from the lens's folder.
        inputs: The stamp of each of `paths`.
        job: The stamps of the job file and of its other files, as they were fitted.
        is_edited: Whether the user has written or changed the job.
        settings: The `Settings` under which the outcome was reached.
        outcome: The fit, or the reason why there is none.
        seconds: The CPU time of each stage, without that of any attempt that was stopped.
        megabytes: The most memory that a stage took.
        notes: The warnings of `init`.
        likelihood: The number of the likelihood that was fitted.
        home: The absolute path at which the lens's folder lay.
        flags: The options of each of the lens's rows, without the paths of files.
        modules: The checksums of the job's plugins that are modules and not files.
        chains: The stamps of the chains from which the outcome was taken.
    """

    name: str
    recipe: str
    paths: list[str]
    inputs: list[Stamp]
    job: dict[str, Stamp] = field(default_factory=dict)
    is_edited: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    outcome: Outcome | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    megabytes: float = 0.0
    notes: Sequence[str] = ()
    likelihood: int = LIKELIHOOD
    home: str = ""
    flags: list[dict[str, Any]] = field(default_factory=list)
    modules: dict[str, str] = field(default_factory=dict)
    chains: dict[str, Stamp] = field(default_factory=dict)

    def answers(self, settings: Settings) -> bool:
        """Tell whether a new try could give no more. Chains also serve a run that is quick."""
        outcome, old = self.outcome, self.settings
        if outcome is None or outcome.transient:
            return False
        if outcome.limit and getattr(settings, outcome.limit) > old[outcome.limit]:
            return False
        return old["quick"] == settings.quick or outcome.method == "chain"


class LensFolder:
    """The folder of one lens, within a survey's.

    It has the lens's name if that is safe on any disk and in any shell. Otherwise it has the name's
    plain characters and a digest, so that no two lenses share a folder.
    """

    def __init__(self, out: Path, name: str) -> None:
        if not re.fullmatch(r"[A-Za-z0-9]([\w+.-]{0,78}[\w+-])?", name, re.ASCII):
            plain = re.sub(r"[^A-Za-z0-9+]+", "_", name).strip("_+")[:60] or "lens"
            name = f"{plain}={hashlib.sha256(name.encode()).hexdigest()[:10]}"
        self.relative = f"lenses/{name}"
        self.path = out / self.relative
        self.record = self.path / RECORD

    def load(self) -> Record | None:
        """Return the lens's record, or None if it is missing or damaged."""
        return read_record(self.path)

    def save(self, record: Record) -> None:
        """Write the record whole or not at all."""
        with replacing(self.record) as file:
            file.write(json.dumps({"format_version": FORMAT_VERSION, **asdict(record)}).encode())


def read_record(folder: Path) -> Record | None:
    """Return the record in a lens's folder, or None if it is missing or damaged."""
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
    """Return the name of the job, or of a file or plugin of it, that differs from the record."""
    if not record.job:
        return JOB if (folder / JOB).exists() else None
    for name, old in record.job.items():
        is_gone = Path(name).name == name and not (folder / name).exists()
        if is_gone or has_changed(whereabouts(name, folder, record.home), old):
            return name
    changed = (k for k, old in record.modules.items() if plugin_checksum(k) not in (old, ""))
    return next(changed, None)


def changed_file(folder: Path, record: Record, inputs: Sequence[Path] = ()) -> str | None:
    """Return the name of any file behind a record's outcome that has changed since.

    `inputs` are where the catalogue has its files now, if that is known. A file outside the lens's
    folder that is away has not changed, and nor has a chain that was deleted.
    """
    inputs = inputs or [whereabouts(name, folder, record.home) for name in record.paths]
    stamps = [*zip(inputs, record.inputs, strict=False)]
    stamps += [(folder / name, old) for name, old in record.chains.items()]
    changed = (path.name for path, old in stamps if has_changed(path, old))
    return next(changed, None) or edited_file(folder, record)
