"""The files and the words that a scan for subhaloes leaves."""

import math
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import Normalize

from slit_hpc.io.job_writer import job_text
from slit_hpc.workflows.result_folder import write_result
from slit_hpc.workflows.substructure.maps import (
    SIGNIFICANCE,
    Panel,
    files_of,
    mass_scale,
    peak_words,
    summary_of,
    unit_words,
)
from slit_hpc.workflows.substructure.placement import at_best_fit
from slit_hpc.workflows.substructure.search import Host, Search

_MASS_POWER = 1.5  # a subhalo's mass over the Einstein mass is its b over θ_E, to this power
_JOB_COMMENT = "The best fit with the subhaloes that `slit-hpc scan` found. `sample` runs it."


def write_search(host: Host, search: Search, folder: Path) -> dict[str, Any]:
    """Returns the summary, which is written too."""
    (scale, unit), summary = mass_scale(host), summary_of(host, search.scan)
    significance = search.scan.significance.reshape(host.places.shape)
    limit = scale * search.scan.limit(summary["threshold"] / search.share) ** _MASS_POWER
    summary |= {
        "share_left": search.share,
        "least_mass": min(filter(math.isfinite, limit.tolist()), default=None),
        "detections": _detections(host, search, scale),
        "job": None,
    }
    limit, files = limit.reshape(host.places.shape), {}
    if search.peaks:
        text = job_text(at_best_fit(search.refit), folder, {"": _JOB_COMMENT}).encode()
        names = (f"subhalo{f'_{n}' * (n > 1)}.toml" for n in count(1))  # an edited one stays
        name = next(n for n in names if not (p := folder / n).exists() or p.read_bytes() == text)
        summary["job"], files[name] = name, text
    top, symbol = max(summary["threshold"], summary["highest"]), r"\odot" if unit else r"\mathrm{E}"
    of_limit = rf"$\log_{{10}}$ of the limit [$M_{symbol}$]"
    panels = [
        Panel(SIGNIFICANCE, significance, Normalize(0, top), "magma"),
        Panel(of_limit, np.log10(limit), Normalize(), "viridis_r"),
    ]
    maps = {"SIGNIFICANCE": (significance, ""), "LIMIT": (limit, unit)}
    files |= files_of("scan", "subhalo(es)", host, summary, maps, panels)
    write_result(folder, "scan", summary, files)
    return summary


def as_text(summary: dict[str, Any]) -> str:
    """For a terminal."""
    unit, lines = unit_words(summary), [peak_words(summary)]
    row = (
        "A subhalo at ({x:.3f} +- {x_sd:.3f}, {y:.3f} +- {y_sd:.3f}) with {significance:.1f} "
        "sigma, and a mass of {mass:.2e} +- {mass_sd:.1e} {unit}."
    )
    lines += [row.format(**own, unit=unit) for own in summary["detections"]] or ["No subhalo."]
    if least := summary["least_mass"]:
        lines.append(f"The limit at the best place is {least:.1e} {unit}.")
    else:
        lines.append("These arcs are too faint to show any subhalo that was tried.")
    return "\n".join(lines)


def _detections(host: Host, search: Search, scale: float) -> list[dict[str, Any]]:
    found = []
    for peak in search.peaks:
        row = peak._asdict() | peak.fitted(search.refit)
        b, sd = row["b"], row["b_sd"]
        low, mass, high = (np.maximum([b - sd, b, b + sd], 0) / host.theta_e) ** _MASS_POWER
        found.append(row | {"mass": scale * mass, "mass_sd": scale * (high - low) / 2})
    return found
