"""The figures of the source over the posterior."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from slit_hpc.model.band import Band
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.picture import Picture
from slit_hpc.results.derived import source_kpc_per_arcsec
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
from slit_hpc.results.report.style import PAGE_WIDTH, StyledFigure, in_style
from slit_hpc.results.run_results import Results

_COLOUR_PIXELS = 300  # along a side of the picture in colour


@in_style
def source_figure(results: Results) -> StyledFigure:
    """Draw the source's mean and scatter over the posterior, beside the true source if it is known.

    Each of the job's images has a row.
    """
    columns = 3 if results.true_source else 2
    figure, panels = panel_figure(len(results.sources), columns)
    view = _view(results)
    units = {band.name: band.origin.unit for band in results.job.bands.values()}
    for row, (name, source) in enumerate(results.sources.items()):
        norm, spread = (stretch(p.max(), 0.1 * p.max()) for p in (source.mean, source.scatter))
        title = f"Source in {name}" if name else "Source"
        title += "" if name in results.detected else " (not detected)"
        pictures = [
            (f"{title}: posterior mean", source.mean, source.grid, norm),
            (f"{title}: scatter", source.scatter, source.grid, spread),
        ]
        if truth := results.true_source:
            pictures.insert(0, ("True source", truth.values, truth.grid, norm))
        for axes, (title, pixels, grid, norm) in zip(
            panels[row * columns :], pictures, strict=False
        ):
            add_colour_bar(axes, draw_picture(axes, pixels, grid, view, norm), title, units[name])
            _annotate(axes, results, view)
    return figure


def coloured_bands(results: Results) -> list[str]:
    """Return the names of the images that have a source of their own, and that detect it."""
    owners = (b.name for b in results.job.bands.values() if not b.settings.same_source_as)
    return [name for name in owners if name in results.detected]


@in_style
def colour_figure(results: Results) -> StyledFigure:
    """Draw the mean source with the first image blue and the last red, each at the same flux."""
    view, names = _view(results), coloured_bands(results)
    grid = PixelGrid.square(
        (_COLOUR_PIXELS, _COLOUR_PIXELS), 2 * view.half_side / _COLOUR_PIXELS, view.centre
    )
    sources = (results.sources[name] for name in names)
    layers = np.array(
        [Picture(source.mean, source.grid)(*grid.coordinates()) for source in sources]
    )
    layers /= np.maximum(layers.sum(axis=(1, 2), keepdims=True), 1e-300)
    places = np.linspace(0, 1, len(names))
    mixing = np.maximum(1 - np.abs(np.c_[[1, 0.5, 0]] - places) * min(len(names) - 1, 2), 0)
    rgb = np.tensordot(layers, mixing / mixing.sum(axis=1, keepdims=True), (0, 1))
    brightness = np.maximum(rgb.mean(axis=-1, keepdims=True), 1e-300)
    # Stretching the brightness alone keeps the hues (Lupton et al. 2004).
    rgb *= np.arcsinh(10 * brightness / brightness.max()) / (np.arcsinh(10) * brightness)
    rgb /= np.maximum(rgb.max(axis=-1, keepdims=True), 1)
    figure = StyledFigure((PAGE_WIDTH / 1.6, PAGE_WIDTH / 1.6), layout="constrained")
    draw_picture(axes := figure.subplots(), rgb, grid, view, Normalize())
    axes.set_title(f"From blue to red: {', '.join(names)}", wrap=True)
    _annotate(axes, results, view)
    return figure


def _view(results: Results) -> View:
    """Return the view around the source, in the image where it stands highest above the noise."""

    def peak_over_noise(band: Band) -> float:
        noise = np.median(band.observation.noise[band.observation.mask])
        return float(results.sources[band.name].mean.max() / noise)

    band = max(results.job.bands.values(), key=peak_over_noise)
    source, pixel = results.sources[band.name], band.observation.grid.pixel_scale
    return source_view(source.mean, source.grid, results.curves[1], pixel, x_is_east(results.job))


def _annotate(axes: Axes, results: Results, view: View) -> None:
    redshifts = results.job.redshifts
    axes.set_facecolor("black")
    draw_curves(axes, results.curves[1], CURVES)
    add_scale_bar(axes, view, source_kpc_per_arcsec(redshifts) if redshifts else None)
    axes.label_outer()
