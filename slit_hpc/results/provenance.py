"""What a scan, an evidence or a calibration was made from, and whether it suits another job."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from slit_hpc.errors import InputError
from slit_hpc.io.chain_store.job_changes import fingerprint
from slit_hpc.io.old_formats.summaries import upgrade_summary
from slit_hpc.model.job import Job
from slit_hpc.version import LIKELIHOOD, __version__

FORMAT_VERSION = 2  # of the JSON summaries, and of a scan's maps

Summary = dict[str, Any]


class Damaged(InputError):
    """A file that is not the JSON summary of a scan, an evidence or a calibration."""


def made_from(jobs: Sequence[Job]) -> Summary:
    """Return the record of the likelihood and the jobs, which a summary holds as "made_from"."""
    records = [
        {
            "fingerprint": fingerprint(job),
            "redshifts": job.redshifts and list(job.redshifts),
            "seed": job.sampler.seed,
        }
        for job in jobs
    ]
    return {"likelihood": LIKELIHOOD, "slit_hpc": __version__, "jobs": records}


def read_summary(path: Path) -> Summary:
    """Read a JSON summary of any format so far, and return it in today's format."""
    try:
        summary = upgrade_summary(json.loads(path.read_bytes()))
        if (version := summary["format_version"]) == FORMAT_VERSION:
            int(summary["made_from"]["likelihood"])
            fingerprints(summary)
            return summary
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        raise Damaged(f"{path} is damaged, or was not written by slit_hpc") from None
    raise InputError(f"{path} has format {version}; this release reads up to {FORMAT_VERSION}")


def fingerprints(summary: Summary) -> list[str]:
    """Return the fingerprint of each of a summary's jobs, or none if it did not record them."""
    return [job["fingerprint"] for job in summary["made_from"]["jobs"] or ()]


def mismatch(summary: Summary, jobs: Sequence[Job], likelihood: int = LIKELIHOOD) -> str:
    """Return a clause that says why a result belongs with none of the jobs, or "" if it may."""
    if (number := summary["made_from"]["likelihood"]) != likelihood:
        return f"it was made under likelihood {number}, which differs from likelihood {likelihood}"
    if (stored := fingerprints(summary)) and not set(stored) & set(map(fingerprint, jobs)):
        return "it was made from another job, whose pixels, model, priors or plugins differ"
    return ""
