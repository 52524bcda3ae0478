"""The JSON files of format 1 that `scan`, `evidence` and `calibrate` wrote."""

from typing import Any

from slit_hpc.io.old_formats import UNNUMBERED_LIKELIHOOD


def upgrade_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a summary file as format 2 has it. Format 1 did not record its jobs."""
    if summary["format_version"] != 1:
        return summary
    made_from = {"likelihood": UNNUMBERED_LIKELIHOOD, "jobs": None}
    return {**summary, "format_version": 2, "made_from": made_from}
