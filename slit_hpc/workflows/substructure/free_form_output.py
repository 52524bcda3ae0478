"""The files and the words that a free-form scan leaves."""

import math
from pathlib import Path

import numpy as np
from matplotlib.colors import Normalize

from slit_hpc.results.provenance import Summary
from slit_hpc.workflows.result_folder import write_result
from slit_hpc.workflows.substructure.free_form import Atoms, FreeForm
from slit_hpc.workflows.substructure.maps import (
    SIGNIFICANCE,
    Panel,
    files_of,
    mass_scale,
    peak_words,
    summary_of,
    unit_words,
)
from slit_hpc.workflows.substructure.search import Host

_LEAST_RANGE = 0.01  # of the picture's convergence


def write_free_form(host: Host, found: FreeForm, folder: Path) -> Summary:
    """Returns the summary, which is written too."""
    atoms, places, features = Atoms(host.places, host.theta_e), host.places, list[Summary]()
    (fitted, convergence), summary = np.zeros((2, *places.shape)), summary_of(host, found)
    pixel_mass = mass_scale(host)[0] * places.pixel_scale**2 / (math.pi * host.theta_e**2)
    amplitudes = found.amplitudes(found.count(host.false_alarm))
    for index, height, amplitude in zip(found.indices, found.heights, amplitudes, strict=False):
        fitted += (image := amplitude * atoms.image(tuple(index)))
        # The garrote of Breiman (1995), lest a small atom that barely passes outshine a sure one.
        convergence += image * (1 - (summary["threshold"] / height) ** 2)
        x, y = map(float, places.to_sky(index[2], index[1]))
        near = (own for own in features if math.dist((x, y), (own["x"], own["y"])) < own["size"])
        if not (feature := next(near, None)):
            feature = {"x": x, "y": y, "size": float(atoms.sizes[index[0]]), "mass": 0.0}
            feature |= {"significance": float(height), "false_alarm": found.false_alarm(height)}
            features.append(feature)
        core = image[image * amplitude > 0]  # a wavelet's moat would cancel it
        feature["mass"] += pixel_mass * float(core.sum())
    for own in features:
        column, row = np.round(places.to_pixel(own["x"], own["y"])).astype(int)
        own["convergence"] = float(fitted[row, column])
    summary["detections"] = features
    top = max(summary["threshold"], summary["highest"])
    most = max(np.abs(convergence).max(), _LEAST_RANGE)
    panels = [
        Panel(SIGNIFICANCE, found.significance, Normalize(-top, top), "RdBu_r"),
        Panel("Added convergence", convergence, Normalize(-most, most), "RdBu_r"),
    ]
    maps = {"CONVERGENCE": (convergence, ""), "SIGNIFICANCE": (found.significance, "")}
    files = files_of("free_form", "feature(s)", host, summary, maps, panels)
    write_result(folder, "free_form", summary, files)
    return summary


def free_form_text(summary: Summary) -> str:
    """For a terminal."""
    row = (
        "A convergence of {convergence:+.3f} at ({x:.2f}, {y:.2f}) with {significance:.1f} sigma, "
        "about {size:.1f} arcsec across. Its core holds {mass:.1e} {unit}."
    )
    rows = [row.format(**own, unit=unit_words(summary)) for own in summary["detections"]]
    return "\n".join([peak_words(summary), *(rows or ["The smooth model needs no correction."])])
