"""What `scan` and `evidence` have left in folders within a run's own."""

import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

_VERSION = 1  # of each summary

Table = list[list[str]]  # with its head first


class Addition(NamedTuple):
    """A section of the report. All its words are plain text."""

    title: str
    notes: list[str]
    table: Sequence[Sequence[str]] = ()
    picture: bytes = b""


def additions(run: Path) -> Iterator[Addition]:
    """One that cannot be read becomes a note of that."""
    for stem, (title, read) in _KINDS.items():
        for path in sorted(run.glob(f"*/{stem}.json")):
            heading = f"{title}, from {path.parent.name}"
            try:
                summary = json.loads(path.read_bytes())
                if summary["format_version"] != _VERSION:
                    raise ValueError(f"it has version {summary['format_version']}")
                table, note = read(summary)
                picture = b"" if read is _evidence else path.with_suffix(".png").read_bytes()
                yield Addition(heading, [*map(str, summary["warnings"]), note], table, picture)
            except (OSError, ValueError, LookupError, TypeError) as error:
                yield Addition(heading, [f"{path.name} cannot be read, so run it again: {error}"])


def _scan(summary: Any) -> tuple[Table, str]:
    unit = "solar masses" if summary["mass_unit"] else "Einstein masses"
    forms = "{x:.2f}", "{y:.2f}", "{significance:.1f}", "{false_alarm:.3f}", "{mass:.1e}"
    rows = [[form.format(**own) for form in forms] for own in summary["detections"]]
    head = ["x (arcsec)", "y (arcsec)", "Significance", "False alarm", f"Mass ({unit})"]
    for row, own in zip(rows, summary["detections"], strict=True):
        if "mass_sd" in own:  # a free-form feature has none
            row[-1] += f" ± {own['mass_sd']:.1e}"
    note = (
        f"At r_pix {summary['r_pix']:g}, noise passes {summary['threshold']:.1f}σ somewhere with a "
        f"chance of {summary['false_alarm_rate']:g}. The highest has {summary['highest']:.1f}σ."
    )
    return [head, *rows] if rows else [], note


def _evidence(summary: Any) -> tuple[Table, str]:
    forms = "{job}", "{log_evidence:.2f}", "{log_evidence_sd:.2f}", "{grade}"
    rows = [[form.format(**own) for form in forms] for own in summary["jobs"]]
    return [["Job", "ln Z", "SD", "Grade"], *rows], str(summary["depends_on"])


_KINDS: dict[str, tuple[str, Callable[[Any], tuple[Table, str]]]] = {
    "scan": ("Subhaloes", _scan),
    "free_form": ("Free-form correction to the mass", _scan),
    "evidence": ("Evidence", _evidence),
}
