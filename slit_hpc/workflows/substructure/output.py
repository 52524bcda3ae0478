"""The files and the words that a scan leaves."""

import io
import json
import math
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from slit_hpc.io.fits.wcs import grid_header
from slit_hpc.io.job_writer import job_text
from slit_hpc.model.arrays import Array
from slit_hpc.results.derived import MASS_UNIT, einstein_mass
from slit_hpc.results.folder import write_folder
from slit_hpc.results.orientation import x_is_east
from slit_hpc.results.report.sky_panel import (
    CURVES,
    View,
    add_colour_bar,
    draw_picture,
    panel_figure,
    stretch,
)
from slit_hpc.results.report.style import styled
from slit_hpc.workflows.substructure.search import Search, at_best_fit

FORMAT_VERSION = 1
PICTURE = "scan.png"

_MASS_POWER = 1.5  # a subhalo's mass over the Einstein mass is its b over θ_E, to this power
_JOB_COMMENT = "The best fit with the subhaloes that `slit-hpc scan` found. `sample` runs it."


def write_search(search: Search, folder: Path) -> dict[str, Any]:
    """Returns the summary, which is written too."""
    scale, unit = _mass_scale(search)
    threshold, shape = search.scan.threshold(search.false_alarm), search.places.shape
    maps = {
        "SIGNIFICANCE": search.scan.significance.reshape(shape),
        "LIMIT": scale * search.scan.limit(threshold).reshape(shape) ** _MASS_POWER,
    }
    files = {"scan.fits": _maps_file(search, maps, threshold, unit)}
    summary = {
        "format_version": FORMAT_VERSION,
        "grade": search.grade,
        "warnings": search.warnings,
        "r_pix": search.smooth.r_pix,
        "theta_host": search.theta_host,
        "false_alarm_rate": search.false_alarm,
        "draws": search.scan.maxima.size,
        "threshold": threshold,
        "highest": float(search.scan.significance.max()),
        "mass_unit": unit,
        "least_mass": min(filter(math.isfinite, maps["LIMIT"].ravel().tolist()), default=None),
        "detections": _detections(search, scale),
        "job": None,
    }
    if search.peaks:
        text = job_text(at_best_fit(search.refit), folder, {"": _JOB_COMMENT}).encode()
        names = (f"subhalo{f'_{n}' * (n > 1)}.toml" for n in count(1))  # an edited one stays
        name = next(n for n in names if not (p := folder / n).exists() or p.read_bytes() == text)
        summary["job"], files[name] = name, text
    with styled():
        _figure(search, maps, summary).savefig(picture := io.BytesIO(), format="png")
    files |= {PICTURE: picture.getvalue(), "scan.json": json.dumps(summary, indent=1).encode()}
    write_folder(folder, files)
    return summary


def as_text(summary: dict[str, Any]) -> str:
    """For a terminal."""
    unit = "solar masses" if summary["mass_unit"] == "solMass" else "of the Einstein mass"
    lines = [
        f"The highest peak has {summary['highest']:.1f} sigma. Noise passes "
        f"{summary['threshold']:.1f} somewhere in {100 * summary['false_alarm_rate']:g}% of "
        f"{summary['draws']} draws."
    ]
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


def _mass_scale(search: Search) -> tuple[float, str]:
    """The host's Einstein mass, and its unit."""
    if redshifts := search.smooth.job.redshifts:
        return MASS_UNIT * einstein_mass(search.theta_host, redshifts), "solMass"
    return 1.0, ""


def _detections(search: Search, scale: float) -> list[dict[str, Any]]:
    fit, found = search.refit, []
    pairs = zip(fit.start.tolist(), np.sqrt(fit.covariance.diagonal()).tolist(), strict=True)
    fitted = dict(zip(fit.names, pairs, strict=True))
    for peak in search.peaks:
        row = peak._asdict()
        for name, key in ("x", "center_x"), ("y", "center_y"), ("b", "b"):
            row[name], row[f"{name}_sd"] = fitted[f"{peak.label}.{key}"]
        b, sd = row["b"], row["b_sd"]
        low, mass, high = (np.maximum([b - sd, b, b + sd], 0) / search.theta_host) ** _MASS_POWER
        found.append(row | {"mass": scale * mass, "mass_sd": scale * (high - low) / 2})
    return found


def _maps_file(search: Search, maps: dict[str, Array], threshold: float, unit: str) -> bytes:
    hdus = fits.HDUList([primary := fits.PrimaryHDU()])
    primary.header["FORMAT"] = FORMAT_VERSION, "version of this layout"
    primary.header["FALSEALM"] = search.false_alarm, "chance that noise passes THRESH anywhere"
    primary.header["THRESH"] = threshold, "significance of a detection"
    for name, pixels in maps.items():
        header = grid_header(search.places, search.smooth.job.origin, flux=False)
        header.update({"BUNIT": unit} if unit and name == "LIMIT" else {})
        hdus.append(fits.ImageHDU(pixels.astype(np.float32), header, name))
    hdus.writeto(content := io.BytesIO())
    return content.getvalue()


def _figure(search: Search, maps: dict[str, Array], summary: dict[str, Any]) -> Figure:
    fit, job, places = search.smooth.reconstruct(), search.smooth.job, search.places
    seen, (figure, panels) = job.observation, panel_figure(1, 3, headroom=0.15)
    corners = np.reshape(places.coordinates(), (2, -1)).T
    view = View.around(corners, places.pixel_scale / 2, x_is_east(job))
    arcs = np.where(seen.mask, seen.image - fit.model + fit.lensed_source, np.nan)
    brightness = stretch(fit.lensed_source.max(), 5 * float(np.median(seen.noise[seen.mask])))
    unit = r"$M_\odot$" if summary["mass_unit"] else r"$M_\mathrm{E}$"
    top = max(summary["threshold"], summary["highest"])
    pictures = [
        ("Data less the lens's light", arcs, seen.grid.shifted(fit.offset), brightness, "inferno"),
        (r"Significance [$\sigma$]", maps["SIGNIFICANCE"], places, Normalize(0, top), "magma"),
        (
            rf"$\log_{{10}}$ of the limit [{unit}]",
            np.log10(maps["LIMIT"]),
            places,
            Normalize(),
            "viridis_r",
        ),
    ]
    for axes, (title, pixels, grid, norm, colours) in zip(panels, pictures, strict=True):
        add_colour_bar(axes, draw_picture(axes, pixels, grid, view, norm, colours), title)
        axes.set(facecolor="0.6", autoscale_on=False)
        for own in summary["detections"]:
            axes.plot(own["x"], own["y"], "o", mfc="none", mec=CURVES, ms=11)
        axes.label_outer()
    title = f"{len(summary['detections']) or 'No'} subhalo(es) above {summary['threshold']:.1f}σ"
    figure.text(
        0.01, 0.99, f"{title}. The smooth fit has grade {search.grade}.", va="top", weight="bold"
    )
    return figure
