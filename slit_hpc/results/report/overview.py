"""The picture by which a fit is judged: the data, the model, the residuals and the source."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure

from slit_hpc.io.output_file import writing
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band
from slit_hpc.model.job import Job
from slit_hpc.model.quasar import IMAGE_NAMES
from slit_hpc.model.reconstruction import BandFit, Reconstruction
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.labels import band_index
from slit_hpc.results.orientation import x_is_east
from slit_hpc.results.report.sky_panel import (
    CURVES,
    DARK_BOX,
    View,
    add_colour_bar,
    add_scale_bar,
    dark_edge,
    draw_curves,
    draw_picture,
    panel_figure,
    put_y_ticks_inside,
    source_view,
    stretch,
)
from slit_hpc.results.report.style import StyledFigure, in_style, styled

_PANEL_LABELS = ("data", "model", "residuals", "arcs", "lensed_light", "source")
_GLARE = 0.1  # the share of a quasar's light under which its host cannot be told from its PSF
_EMPTY_PEAK = 25.0  # times a pixel's noise: the top of a colour scale on which noise stays dark
_NOTE: dict[str, Any] = {"color": "white", "ha": "center", "va": "top", "bbox": DARK_BOX}


def save_overview(
    path: Path,
    job: Job,
    fit: Reconstruction,
    lens: Lens,
    title: str,
    dpi: int | None = None,
) -> None:
    """Write the picture of a fit to a file, with the title in its top left corner."""
    with styled(), writing(path, overwrite=True) as temporary:
        figure = fit_figure(job, fit, lens)
        figure.text(0.01, 0.99, title, va="top", weight="bold")
        figure.savefig(temporary, dpi=dpi)


@in_style
def fit_figure(job: Job, fit: Reconstruction, lens: Lens, band: str | None = None) -> StyledFigure:
    """Draw the data, the model and the residuals, and below them the arcs and the source.

    The job's images follow each other down the figure, unless `band` names one of them.
    """
    shown = list(zip(job.bands.values(), fit.each, strict=True))
    shown = shown if band is None else [shown[band_index(job, band)]]
    critical_curves, caustics = lens.curves(job.observation.grid)
    figure, panels = panel_figure(2 * len(shown), 3, headroom=0.15)
    view = _view_of_fitted_pixels(shown, x_is_east(job))
    for i, (image, band_fit) in enumerate(shown):
        _draw_images(panels[6 * i : 6 * i + 5], image, band_fit, view, critical_curves)
        _draw_source(panels[6 * i + 5], image, band_fit, view.x_is_east, caustics)
        for axes, label in zip(panels[6 * i :], _PANEL_LABELS, strict=False):
            axes.set_label(f"{label}.{image.name}" if len(shown) > 1 else label)
    for axes in panels[5:-1:6]:
        axes.set(xlabel="", xticks=[])
    return figure


def recolour(figure: Figure, colours: Colormap) -> None:
    """Give a colour map to all the panels of a `fit_figure` but those of the residuals."""
    for axes in figure.axes:
        kind = str(axes.get_label()).partition(".")[0]
        if kind != "residuals":
            axes.images[0].set_cmap(colours)
        if kind == "source":  # there is no light beyond the source's grid
            axes.set_facecolor(colours(0.0))


def _view_of_fitted_pixels(shown: list[tuple[Band, BandFit]], is_east: bool) -> View:
    positions = [
        np.stack(band.observation.grid.shifted(fit.offset).coordinates(), -1)[band.observation.mask]
        for band, fit in shown
    ]
    margin = max(band.observation.grid.pixel_scale for band, _ in shown) / 2
    return View.around(np.vstack(positions), margin, is_east)


def _typical_noise(band: Band) -> float:
    return float(np.median(band.observation.noise[band.observation.mask]))


def _lacks_host(band: Band, fit: BandFit) -> bool:
    """Whether the fit is of a quasar whose host is lost in the noise and in its glare."""
    if not fit.quasar or fit.point_sources is None:
        return False
    noise = np.hypot(band.observation.noise, _GLARE * fit.point_sources)
    signal = np.linalg.norm((fit.lensed_source / noise)[band.observation.mask])
    return bool(signal < GRADING.arc_significance.c)


def _draw_source(
    axes: Axes, band: Band, fit: BandFit, is_east: bool, caustics: list[Array]
) -> None:
    pixel = band.observation.grid.pixel_scale
    view = source_view(fit.source, fit.source_grid, caustics, pixel, is_east)
    peak = fit.source.max()
    if _lacks_host(band, fit):
        peak = max(peak, _EMPTY_PEAK * _typical_noise(band))
        axes.text(0.5, 0.92, "No host is seen", transform=axes.transAxes, **_NOTE)
    norm = stretch(peak, 0.1 * peak)
    title = "The quasar's host" if fit.quasar else "Source"
    image = draw_picture(axes, fit.source, fit.source_grid, view, norm)
    add_colour_bar(axes, image, title, band.origin.unit)
    axes.set_facecolor("black")
    put_y_ticks_inside(axes)
    draw_curves(axes, caustics, CURVES)
    add_scale_bar(axes, view)


def _draw_images(
    panels: list[Axes], band: Band, fit: BandFit, view: View, curves: list[Array]
) -> None:
    data = replace(band.observation, grid=band.observation.grid.shifted(fit.offset))
    x, y = data.grid.coordinates()
    knee = 5 * _typical_noise(band)
    least = _EMPTY_PEAK * _typical_noise(band) if _lacks_host(band, fit) else knee / 2
    galaxy = 0 if fit.lens_light is None else fit.lens_light
    arcs_in_data = data.image - galaxy
    if fit.quasar:
        galaxy = fit.model - fit.lensed_source
        # The misfit of the quasar's cores is the quasar's too, and would show as holes in the ring.
        arcs_in_data = fit.lensed_source + fit.residual * data.noise
        for name, place in zip(IMAGE_NAMES, fit.quasar.positions + fit.offset, strict=False):
            letter = panels[0].annotate(name, place, (5, 5), textcoords="offset points")
            letter.set(color="white", bbox=DARK_BOX)
    whole, arcs = (
        stretch(max(part[data.mask].max(), least), knee) for part in (fit.model, fit.model - galaxy)
    )
    pictures = [
        (f"Data: {band.name}" if band.name else "Data", data.image, whole),
        ("Model", fit.model, whole),
        (
            rf"Residuals [$\sigma$], $\chi^2_\nu$ = {fit.chi2_nu:.3f}",
            fit.residual,
            Normalize(-5, 5),
        ),
        (
            "Data less the lens and the quasar" if fit.quasar else "Data less the lens's light",
            arcs_in_data,
            arcs,
        ),
        ("Lensed light", fit.model - galaxy, arcs),
    ]
    for axes, (title, pixels, norm) in zip(panels, pictures, strict=True):
        signed = pixels is fit.residual
        shown = pixels if pixels is data.image else np.where(data.mask, pixels, np.nan)
        image = draw_picture(axes, shown, data.grid, view, norm, "RdBu_r" if signed else "inferno")
        axes.set(facecolor="0.6", autoscale_on=False)
        add_colour_bar(axes, image, title, "" if signed else band.origin.unit)
        if axes is not panels[3]:  # where a line would lead the eye to arcs that are not there
            draw_curves(axes, curves, "black" if signed else CURVES)
        axes.label_outer()
    if not data.mask.all():
        edge = panels[0].contour(x, y, data.mask, [0.5], colors="0.9", linewidths=0.5)
        edge.set_path_effects(dark_edge())
    add_scale_bar(panels[0], view)
