"""The report's sections on the results of `scan` and `evidence` that lie within a run's folder."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from slit_hpc.errors import InputError
from slit_hpc.io.chain_store.job_changes import fingerprint
from slit_hpc.model.job import Job
from slit_hpc.results.provenance import Summary, fingerprints, mismatch, read_summary

_WITHHELD = (
    "This result is not shown, as it is not this run's: {cause}. It stays in {name}. For one of "
    "this run, give the same job to `sample` and to that command, with a new `--out`."
)
_UNRECORDED = (
    "An earlier release made this result, and did not record its job. It is out of date if the job "
    "or its pixels have changed since."
)

Table = list[list[str]]  # with its head first


class Addition(NamedTuple):
    """A further section of the report. All its words are plain text, and its picture is a PNG."""

    title: str
    notes: list[str]
    table: Sequence[Sequence[str]] = ()
    picture: bytes = b""


def additions(run: Path, job: Job, likelihood: int) -> Iterator[Addition]:
    """Yield a section for each such result within the folder `run`.

    A result of another job or likelihood, or one that cannot be read, gets only a note that says
    so.
    """
    for stem, (title, read) in _KINDS.items():
        for path in sorted(run.glob(f"*/{stem}.json")):
            heading = f"{title}, from {path.parent.name}"
            try:
                summary = read_summary(path)
                if cause := mismatch(summary, [job], likelihood) or _other_redshifts(summary, job):
                    yield Addition(heading, [_WITHHELD.format(cause=cause, name=path.name)])
                    continue
                table, note = read(summary, job)
                notes = [] if fingerprints(summary) else [_UNRECORDED]
                picture = b"" if read is _evidence else path.with_suffix(".png").read_bytes()
                notes += [*map(str, summary["warnings"]), note]
                heading += "" if fingerprints(summary) else " (unverified)"
                yield Addition(heading, notes, table, picture)
            except (InputError, OSError, ValueError, LookupError, TypeError) as error:
                yield Addition(heading, [f"{path.name} cannot be read, so run it again: {error}"])


def _other_redshifts(summary: Summary, job: Job) -> str:
    """Return a clause that says so if a scan's masses are for other redshifts than the job's."""
    if not (summary.get("mass_unit") and job.redshifts and fingerprints(summary)):
        return ""
    lens, source = summary["made_from"]["jobs"][0]["redshifts"]
    cause = f"its masses are for redshifts of {lens:g} and {source:g}, which differ from this job's"
    return "" if (lens, source) == tuple(job.redshifts) else cause


def _scan(summary: Summary, _: Job) -> tuple[Table, str]:
    """Return the table of a scan's detections, and a sentence on its threshold."""
    unit = "solar masses" if summary["mass_unit"] else "Einstein masses"
    forms = "{x:.2f}", "{y:.2f}", "{significance:.1f}", "{false_alarm:.3f}", "{mass:.1e}"
    rows = [[form.format(**entry) for form in forms] for entry in summary["detections"]]
    head = ["x (arcsec)", "y (arcsec)", "Significance", "False alarm", f"Mass ({unit})"]
    for row, entry in zip(rows, summary["detections"], strict=True):
        if "mass_sd" in entry:  # a free-form feature has none
            row[-1] += f" ± {entry['mass_sd']:.1e}"
    note = (
        f"At r_pix {summary['r_pix']:g}, noise alone gives a peak above "
        f"{summary['threshold']:.1f}σ with a chance of {summary['false_alarm_rate']:g}. "
        f"The highest has {summary['highest']:.1f}σ."
    )
    return [head, *rows] if rows else [], note


def _evidence(summary: Summary, job: Job) -> tuple[Table, str]:
    """Return the table of the jobs' evidences, and a sentence on what they depend on."""
    forms = "{job}", "{log_evidence:.2f}", "{log_evidence_sd:.2f}", "{grade}"
    rows = [[form.format(**entry) for form in forms] for entry in summary["jobs"]]
    for row, stored in zip(rows, fingerprints(summary), strict=False):
        row[0] += " (this run's)" * (stored == fingerprint(job))
    return [["Job", "ln Z", "SD", "Grade"], *rows], str(summary["depends_on"])


_KINDS: dict[str, tuple[str, Callable[[Summary, Job], tuple[Table, str]]]] = {
    "scan": ("Subhaloes", _scan),
    "free_form": ("Free-form correction to the mass", _scan),
    "evidence": ("Evidence", _evidence),
}
