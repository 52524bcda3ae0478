"""The figures of the image plane and of the source plane."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from slit_hpc.results.derived import source_kpc_per_arcsec
from slit_hpc.results.orientation import x_is_east
from slit_hpc.results.report.sky_panel import (
    View,
    add_colour_bar,
    add_scale_bar,
    draw_curves,
    draw_picture,
    panel_figure,
    stretch,
)
from slit_hpc.results.run_results import Results

_CURVES = "#7FE5FF"
_VISIBLE = 0.04  # of the source's peak


def model_figure(results: Results) -> Figure:
    """Data, model and residuals at the best sample, and the model's parts if it has several."""
    fit = results.best_fit
    rows = 1 if fit.lens_light is None and fit.point_sources is None else 2
    figure, panels = panel_figure(rows, 3)
    draw_image_plane(panels, results)
    return figure


def draw_image_plane(panels: list[Axes], results: Results) -> None:
    """Fill up to six panels: data, model, residuals, the arcs alone, their model, and the rest."""
    fit, data = results.best_fit, results.job.observation
    x, y = data.grid.coordinates()
    fitted = np.column_stack([x[data.mask], y[data.mask]])
    view = View.around(fitted, data.grid.pixel_scale / 2, x_is_east(results.job))
    knee = 5 * float(np.median(data.noise[data.mask]))
    whole, arcs = (stretch(part[data.mask].max(), knee) for part in (fit.model, fit.lensed_source))
    rest = fit.model - fit.lensed_source
    has = {"lens light": fit.lens_light, "point sources": fit.point_sources}
    others = " and ".join(name for name, part in has.items() if part is not None)
    pictures = [
        ("Data", data.image, whole),
        ("Model", fit.model, whole),
        (
            rf"Residuals [$\sigma$], $\chi^2_\nu$ = {fit.chi2_nu:.3f}",
            fit.residual,
            Normalize(-5, 5),
        ),
        (f"Data less {others}", data.image - rest, arcs),
        ("Lensed source", fit.lensed_source, arcs),
        (others.capitalize(), rest, whole),
    ]
    for axes, (title, pixels, norm) in zip(panels, pictures, strict=False):
        signed = pixels is fit.residual
        shown = pixels if pixels is data.image else np.where(data.mask, pixels, np.nan)
        image = draw_picture(axes, shown, data.grid, view, norm, "RdBu_r" if signed else "inferno")
        axes.set_facecolor("0.6")
        add_colour_bar(axes, image, title)
        draw_curves(axes, results.curves[0], "black" if signed else _CURVES)
        axes.label_outer()
    if not data.mask.all():
        panels[0].contour(x, y, data.mask, [0.5], colors="0.8", linewidths=0.5, linestyles=":")
    add_scale_bar(panels[0], view)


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
    view = _source_view(results)
    scale = source_kpc_per_arcsec(job.redshifts) if job.redshifts else None
    for axes, (title, pixels, grid, norm) in zip(panels, pictures, strict=False):
        add_colour_bar(axes, draw_picture(axes, pixels, grid, view, norm), title)
        axes.set_facecolor("black")
        draw_curves(axes, results.curves[1], _CURVES)
        add_scale_bar(axes, view, scale)
        axes.label_outer()


def _source_view(results: Results) -> View:
    """The source's visible light, and the caustics that are no more than twice as wide."""
    source, job = results.source, results.job
    smooth = gaussian_filter(source.mean, results.run.parts[-1].r_pix)
    points = np.stack(source.grid.coordinates(), axis=-1)[smooth >= _VISIBLE * smooth.max()]
    widest = max(2 * np.ptp(points, axis=0).max(), 1.0)
    near = [c for c in results.curves[1] if np.ptp(np.vstack([points, c]), axis=0).max() < widest]
    margin = 3 * job.observation.grid.pixel_scale
    return View.around(np.vstack([points, *near]), margin, x_is_east(job))
