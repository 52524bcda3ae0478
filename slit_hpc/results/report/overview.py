"""The one picture by which a fit is judged."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from slit_hpc.io.output_file import writing
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import Setting
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.results.critical_curves import critical_curves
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
    path: Path, job: Job, fit: Reconstruction, mass: Sequence[Setting], title: str
) -> None:
    """Write it, with the title in its corner."""
    with styled(), writing(path, overwrite=True) as temporary:
        figure = overview(job, fit, critical_curves(mass, job.observation.grid))
        figure.text(0.01, 0.99, title, va="top", weight="bold")
        figure.savefig(temporary)


def overview(job: Job, fit: Reconstruction, curves: Curves) -> Figure:
    """Data, model and residuals; below them the arcs alone, their model, and the source."""
    figure, panels = panel_figure(2, 3, headroom=0.15)
    _draw_images(panels[:5], job, fit, curves[0])
    axes, pixel = panels[5], job.observation.grid.pixel_scale
    view = source_view(fit.source, fit.source_grid, curves[1], pixel, x_is_east(job))
    norm = stretch(fit.source.max(), 0.1 * fit.source.max())
    add_colour_bar(axes, draw_picture(axes, fit.source, fit.source_grid, view, norm), "Source")
    axes.set(facecolor="black", ylabel="", yticks=[])
    draw_curves(axes, curves[1], CURVES)
    add_scale_bar(axes, view)
    return figure


def _draw_images(panels: list[Axes], job: Job, fit: Reconstruction, curves: list[Array]) -> None:
    data = job.observation
    x, y = data.grid.coordinates()
    fitted = np.column_stack([x[data.mask], y[data.mask]])
    view = View.around(fitted, data.grid.pixel_scale / 2, x_is_east(job))
    knee = 5 * float(np.median(data.noise[data.mask]))
    galaxy = 0 if fit.lens_light is None else fit.lens_light
    whole, arcs = (stretch(part[data.mask].max(), knee) for part in (fit.model, fit.model - galaxy))
    pictures = [
        ("Data", data.image, whole),
        ("Model", fit.model, whole),
        (
            rf"Residuals [$\sigma$], $\chi^2_\nu$ = {fit.chi2_nu:.3f}",
            fit.residual,
            Normalize(-5, 5),
        ),
        ("Data less the lens's light", data.image - galaxy, arcs),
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
