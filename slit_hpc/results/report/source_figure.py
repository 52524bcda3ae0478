"""The figure of the source over the posterior."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slit_hpc.results.derived import source_kpc_per_arcsec
from slit_hpc.results.orientation import x_is_east
from slit_hpc.results.report.sky_panel import (
    CURVES,
    add_colour_bar,
    add_scale_bar,
    draw_curves,
    draw_picture,
    panel_figure,
    source_view,
    stretch,
)
from slit_hpc.results.run_results import Results


def source_figure(results: Results) -> Figure:
    """The source's mean and scatter over posterior draws, after the true source if it is known."""
    figure, panels = panel_figure(1, 3 if results.true_source else 2)
    draw_source_plane(panels, results)
    return figure


def draw_source_plane(panels: list[Axes], results: Results) -> None:
    """Fill panels with as many as fit of the true source, the mean and the scatter."""
    source, job = results.source, results.job
    norm, spread = (stretch(p.max(), 0.1 * p.max()) for p in (source.mean, source.scatter))
    pictures = [
        ("Source: posterior mean", source.mean, source.grid, norm),
        ("Source: scatter", source.scatter, source.grid, spread),
    ]
    if truth := results.true_source:
        pictures.insert(0, ("True source", truth.values, truth.grid, norm))
    pixel = job.observation.grid.pixel_scale
    view = source_view(source.mean, source.grid, results.curves[1], pixel, x_is_east(job))
    scale = source_kpc_per_arcsec(job.redshifts) if job.redshifts else None
    for axes, (title, pixels, grid, norm) in zip(panels, pictures, strict=False):
        add_colour_bar(axes, draw_picture(axes, pixels, grid, view, norm), title)
        axes.set_facecolor("black")
        draw_curves(axes, results.curves[1], CURVES)
        add_scale_bar(axes, view, scale)
        axes.label_outer()
