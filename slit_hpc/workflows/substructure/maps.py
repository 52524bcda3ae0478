"""What the results of both kinds of scan share: a summary, a FITS file of maps, and a picture."""

import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from slit_hpc.data.fits.wcs import grid_header
from slit_hpc.model.arrays import Array
from slit_hpc.results.derived import MASS_UNIT, einstein_mass
from slit_hpc.results.orientation import x_is_east
from slit_hpc.results.provenance import FORMAT_VERSION, Summary, fingerprints, made_from
from slit_hpc.results.report.sky_panel import (
    CURVES,
    View,
    add_colour_bar,
    draw_picture,
    panel_figure,
    stretch,
)
from slit_hpc.results.report.style import styled
from slit_hpc.workflows.substructure.free_form import FreeForm
from slit_hpc.workflows.substructure.linear_scan import LinearScan
from slit_hpc.workflows.substructure.search import Host

SIGNIFICANCE = r"Significance [$\sigma$]"

Maps = Mapping[str, tuple[Array, str]]  # with their units, by extension


class Panel(NamedTuple):
    """One map in the picture."""

    title: str
    pixels: Array
    norm: Normalize
    colours: str


def mass_scale(host: Host) -> tuple[float, str]:
    """Its Einstein mass, and the unit."""
    if redshifts := host.fit.job.redshifts:
        return MASS_UNIT * einstein_mass(host.theta_e, redshifts), "solMass"
    return 1.0, ""


def summary_of(host: Host, scan: LinearScan | FreeForm) -> Summary:
    """All but the detections."""
    return {
        "format_version": FORMAT_VERSION,
        "made_from": made_from([host.fit.job]),
        "grade": host.grade,
        "warnings": host.warnings,
        "r_pix": host.fit.r_pix,
        "theta_host": host.theta_e,
        "false_alarm_rate": host.false_alarm,
        "draws": scan.maxima.size,
        "threshold": scan.threshold(host.false_alarm),
        "highest": float(np.abs(scan.significance).max()),
        "mass_unit": mass_scale(host)[1],
    }


def peak_words(summary: Summary) -> str:
    """The highest one, beside the threshold."""
    return (
        f"The highest peak has {summary['highest']:.1f} sigma. Noise passes "
        f"{summary['threshold']:.1f} somewhere in {100 * summary['false_alarm_rate']:g}% of "
        f"{summary['draws']} draws."
    )


def unit_words(summary: Summary) -> str:
    """Of its masses."""
    return "solar masses" if summary["mass_unit"] == "solMass" else "of the Einstein mass"


def files_of(
    stem: str, noun: str, host: Host, summary: Summary, maps: Maps, panels: Sequence[Panel]
) -> dict[str, bytes]:
    """The maps and the picture, by name. The picture calls the detections by that `noun`."""
    with styled():
        _figure(host, noun, summary, panels).savefig(picture := io.BytesIO(), format="png")
    return {
        f"{stem}.fits": _maps_file(host, maps, summary),
        f"{stem}.png": picture.getvalue(),
    }


def _maps_file(host: Host, maps: Maps, summary: Summary) -> bytes:
    hdus = fits.HDUList([primary := fits.PrimaryHDU()])
    primary.header["FORMAT"] = FORMAT_VERSION, "version of this layout"
    primary.header["FALSEALM"] = host.false_alarm, "chance that noise passes THRESH anywhere"
    primary.header["THRESH"] = summary["threshold"], "significance of a detection"
    primary.header["GRADE"] = host.grade, "of the smooth fit"
    primary.header["LIKELIHD"] = summary["made_from"]["likelihood"], "number of the likelihood"
    primary.header["JOBPRINT"] = fingerprints(summary)[0]
    for name, (pixels, unit) in maps.items():
        header = grid_header(host.places, host.fit.job.origin, flux=False)
        header.update({"BUNIT": unit} if unit else {})
        hdus.append(fits.ImageHDU(pixels.astype(np.float32), header, name))
    hdus.writeto(content := io.BytesIO())
    return content.getvalue()


def _figure(host: Host, noun: str, summary: Summary, panels: Sequence[Panel]) -> Figure:
    fit, job, places = host.fit.reconstruct(), host.fit.job, host.places
    seen, (figure, all_axes) = job.observation, panel_figure(1, 3, headroom=0.15)
    corners = np.reshape(places.coordinates(), (2, -1)).T
    view = View.around(corners, places.pixel_scale / 2, x_is_east(job))
    arcs = np.where(seen.mask, seen.image - fit.model + fit.lensed_source, np.nan)
    brightness = stretch(fit.lensed_source.max(), 5 * float(np.median(seen.noise[seen.mask])))
    panels = Panel("Data less the lens's light", arcs, brightness, "inferno"), *panels
    grids = seen.grid.shifted(fit.offset), places, places
    for axes, grid, (title, pixels, norm, colours) in zip(all_axes, grids, panels, strict=True):
        add_colour_bar(axes, draw_picture(axes, pixels, grid, view, norm, colours), title)
        axes.set(facecolor="0.6", autoscale_on=False)
        for own in summary["detections"]:
            axes.plot(own["x"], own["y"], "o", mfc="none", mec=CURVES, ms=11)
        axes.label_outer()
    title = f"{len(summary['detections']) or 'No'} {noun} above {summary['threshold']:.1f}σ"
    figure.text(
        0.01, 0.99, f"{title}. The smooth fit has grade {host.grade}.", va="top", weight="bold"
    )
    return figure
