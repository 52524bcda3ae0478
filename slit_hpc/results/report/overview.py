"""The one picture by which a fit is judged."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from slit_hpc.io.output_file import writing
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Band, Job
from slit_hpc.model.quasar import IMAGE_NAMES
from slit_hpc.model.reconstruction import BandFit, Reconstruction
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.orientation import x_is_east
from slit_hpc.results.report.sky_panel import (
    CURVES,
    View,
    add_colour_bar,
    add_scale_bar,
    draw_curves,
    draw_picture,
    panel_figure,
    source_view,
    stretch,
)
from slit_hpc.results.report.style import styled

Curves = tuple[list[Array], list[Array]]  # critical ones, and their caustics


def save_overview(
    path: Path,
    job: Job,
    fit: Reconstruction,
    lens: Lens,
    title: str,
    dpi: int | None = None,
) -> None:
    """Write it, with the title in its corner."""
    with styled(), writing(path, overwrite=True) as temporary:
        figure = overview(job, fit, lens.curves(job.observation.grid))
        figure.text(0.01, 0.99, title, va="top", weight="bold")
        figure.savefig(temporary, dpi=dpi)


def overview(job: Job, fit: Reconstruction, curves: Curves, only: str | None = None) -> Figure:
    """Data, model and residuals; below them the arcs alone, their model, and the source.

    Several images follow each other, unless the name of `only` one is given.
    """
    pairs = zip(job.bands.values(), fit.each, strict=True)
    shown = [(band, own) for band, own in pairs if only in (None, band.name)]
    figure, panels = panel_figure(2 * len(shown), 3, headroom=0.15)
    grids = [(band.observation, band.observation.grid.shifted(own.offset)) for band, own in shown]
    fitted = np.vstack([np.stack(grid.coordinates(), axis=-1)[seen.mask] for seen, grid in grids])
    view = View.around(fitted, max(grid.pixel_scale for _, grid in grids) / 2, x_is_east(job))
    for i, (band, own) in enumerate(shown):
        _draw_images(panels[6 * i : 6 * i + 5], band, own, view, curves[0])
        _draw_source(panels[6 * i + 5], band, own, view.x_is_east, curves[1])
    for axes in panels[5:-1:6]:
        axes.set(xlabel="", xticks=[])
    return figure


def _draw_source(
    axes: Axes, band: Band, fit: BandFit, is_east: bool, caustics: list[Array]
) -> None:
    pixel = band.observation.grid.pixel_scale
    view = source_view(fit.source, fit.source_grid, caustics, pixel, is_east)
    norm = stretch(fit.source.max(), 0.1 * fit.source.max())
    title = "The quasar's host" if fit.quasar else "Source"
    add_colour_bar(axes, draw_picture(axes, fit.source, fit.source_grid, view, norm), title)
    axes.set(facecolor="black", ylabel="", yticks=[])
    draw_curves(axes, caustics, CURVES)
    add_scale_bar(axes, view)


def _draw_images(
    panels: list[Axes], band: Band, fit: BandFit, view: View, curves: list[Array]
) -> None:
    data = replace(band.observation, grid=band.observation.grid.shifted(fit.offset))
    x, y = data.grid.coordinates()
    knee = 5 * float(np.median(data.noise[data.mask]))
    galaxy = 0 if fit.lens_light is None else fit.lens_light
    if fit.quasar:
        galaxy = fit.model - fit.lensed_source
        for name, place in zip(IMAGE_NAMES, fit.quasar.positions + fit.offset, strict=False):
            panels[0].annotate(name, place, (5, 5), textcoords="offset points", color="white")
    whole, arcs = (
        stretch(max(part[data.mask].max(), knee / 2), knee)
        for part in (fit.model, fit.model - galaxy)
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
            data.image - galaxy,
            arcs,
        ),
        ("Lensed light", fit.model - galaxy, arcs),
    ]
    for axes, (title, pixels, norm) in zip(panels, pictures, strict=True):
        signed = pixels is fit.residual
        shown = pixels if pixels is data.image else np.where(data.mask, pixels, np.nan)
        image = draw_picture(axes, shown, data.grid, view, norm, "RdBu_r" if signed else "inferno")
        axes.set(facecolor="0.6", autoscale_on=False)
        add_colour_bar(axes, image, title)
        if axes is not panels[3]:  # where a line would lead the eye to arcs that are not there
            draw_curves(axes, curves, "black" if signed else CURVES)
        axes.label_outer()
    if not data.mask.all():
        panels[0].contour(x, y, data.mask, [0.5], colors="0.9", linewidths=0.5)
    add_scale_bar(panels[0], view)
