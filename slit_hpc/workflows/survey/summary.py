"""Computes a survey's counts and its population of slopes, reads them, and words them."""

import json
import time
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from slit_hpc.errors import InputError
from slit_hpc.io.lock import active_writer
from slit_hpc.io.old_formats.survey import upgrade_summary
from slit_hpc.results.population import FEWEST, Marginal, infer_population
from slit_hpc.version import LIKELIHOOD
from slit_hpc.workflows.survey.record import LensFolder, Outcome, Record
from slit_hpc.workflows.survey.roster import Entry, read_roster

FORMAT_VERSION = 2  # format 1 lacks the likelihood's number, and why there is no population
SUMMARY = "survey.json"


class Standing(NamedTuple):
    """A lens, with its record if that is current."""

    entry: Entry
    record: Record | None

    @property
    def outcome(self) -> Outcome | None:
        """The outcome that the tables show. It may be a quick fit while chains are to come."""
        if self.record:
            return self.record.outcome
        return Outcome.failure(self.entry.problem) if self.entry.problem else None

    @property
    def is_done(self) -> bool:
        """Whether what was last asked of the lens has been tried."""
        (entry, record), asked = self, self.entry.settings
        if entry.problem or not (record and asked):
            return bool(self.outcome)
        same = (record.settings.get(k) == v for k, v in vars(asked).items() if k != "r_pix")
        return record.answers(asked) or all(same)


def summarise(standings: Sequence[Standing], grades: str) -> dict[str, Any]:
    """Return the content of survey.json. Only lenses with one of `grades` pool their slopes."""
    outcomes = [lens.outcome for lens in standings if lens.outcome and lens.is_done]
    counts = Counter(outcome.grade for outcome in outcomes)
    slopes = [Marginal(*o.slope) for o in outcomes if o.slope and o.grade in grades]
    population = infer_population(slopes)._asdict() if len(slopes) >= FEWEST else None
    return {
        "format_version": FORMAT_VERSION,
        "likelihood": LIKELIHOOD,
        "lenses": len(standings),
        "done": len(outcomes),
        "grades": {grade: counts[grade] for grade in "ABC"},
        "expected_end": None,
        "population": population and {**population, "grades": grades},
        "population_grades": grades,
        "no_population": None if population else _why_no_population(outcomes, grades),
    }


def _why_no_population(outcomes: Sequence[Outcome], grades: str) -> str:
    with_slope = Counter(outcome.grade for outcome in outcomes if outcome.slope)
    if not with_slope and any(outcome.values for outcome in outcomes):
        return "no lens was fitted with a free slope; give --free-slope"
    count = sum(with_slope[grade] for grade in grades)
    reason = (
        f"it needs the slopes of {FEWEST} lenses of grade {' or '.join(grades)}, and has {count}"
    )
    if "B" not in grades and with_slope["B"]:
        reason += f"; --population-grades AB would add {with_slope['B']}"
    return reason


def read_summary(out: Path) -> dict[str, Any] | None:
    """Return the summary as it was last written, or None for a folder that holds no survey."""
    path = out / SUMMARY
    if not path.exists():
        return None
    try:
        summary = json.loads(path.read_bytes())
        if summary["format_version"] <= FORMAT_VERSION:
            return upgrade_summary(summary)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} was not written by `survey`; choose another --out") from None
    raise InputError(f"{path} is of a later format than {FORMAT_VERSION}; upgrade slit_hpc")


def summary_now(out: Path, stored: dict[str, Any]) -> dict[str, Any]:
    """Return the summary from the lenses' records, which are current even after a kill."""
    if not (entries := read_roster(out, stored)):
        return stored
    standings = [Standing(entry, entry.finished(out, stored["likelihood"])) for entry in entries]
    waiting = (LensFolder(out, lens.entry.name) for lens in standings if not lens.is_done)
    is_running = any(active_writer(folder.record) for folder in waiting)
    return summarise(standings, stored["population_grades"]) | {
        "likelihood": stored["likelihood"],
        "expected_end": stored["expected_end"] if is_running else None,
    }


def in_words(summary: dict[str, Any]) -> list[str]:
    """Describe a summary in lines of text: the progress, and then the population of slopes."""
    grades = ", ".join(f"{count} {grade}" for grade, count in summary["grades"].items())
    lines = [f"{summary['done']} of {summary['lenses']} lenses are done: {grades}."]
    if (left := (summary["expected_end"] or 0) - time.time()) > 0:
        lines[0] += f" About {timedelta(seconds=round(left))} is left, if the job still runs."
    if slopes := summary["population"]:
        lines.append(
            f"The slopes of {slopes['lenses']} lenses of grade {' or '.join(slopes['grades'])} "
            f"have a mean of {slopes['mean']:.3f} +- {slopes['mean_sd']:.3f}, and an intrinsic "
            f"scatter of {slopes['scatter']:.3f} +- {slopes['scatter_sd']:.3f}. Selection is not "
            "modelled, neither the survey's nor the grade's."
        )
    elif reason := summary["no_population"]:
        lines.append(f"There is no population of slopes, as {reason}.")
    if summary["likelihood"] != LIKELIHOOD:
        lines.append(
            f"These results are of likelihood {summary['likelihood']}, and this release has "
            f"likelihood {LIKELIHOOD}. To fit more lenses, run the survey into a new folder."
        )
    return lines
