"""The counts and the population of a survey, as they are stored and as they are worded."""

import json
import time
from datetime import timedelta
from pathlib import Path
from typing import Any

from slit_hpc.errors import InputError

FORMAT_VERSION = 1
SUMMARY = "survey.json"


def read_summary(out: Path) -> dict[str, Any] | None:
    """None for a folder that holds no survey."""
    path = out / SUMMARY
    if not path.exists():
        return None
    try:
        summary = json.loads(path.read_bytes())
        is_later = summary["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} was not written by `survey`; choose another --out") from None
    if is_later:
        raise InputError(f"{path} is of a later format than {FORMAT_VERSION}; upgrade slit_hpc")
    return summary


def in_words(summary: dict[str, Any]) -> list[str]:
    """A sentence or two on the progress, and the same on the population."""
    grades = ", ".join(f"{count} {grade}" for grade, count in summary["grades"].items())
    lines = [f"{summary['done']} of {summary['lenses']} lenses are done: {grades}."]
    if (left := (summary["expected_end"] or 0) - time.time()) > 0:
        lines[0] += f" About {timedelta(seconds=round(left))} is left, if the job still runs."
    if found := summary["population"]:
        lines.append(
            f"The slopes of {found['lenses']} lenses of grade {' or '.join(found['grades'])} have "
            f"a mean of {found['mean']:.3f} +- {found['mean_sd']:.3f}, and an intrinsic scatter of "
            f"{found['scatter']:.3f} +- {found['scatter_sd']:.3f}. Selection is not modelled, "
            "neither the survey's nor the grade's."
        )
    return lines
