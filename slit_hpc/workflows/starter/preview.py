"""The picture that lets a user judge a starter job."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from slit_hpc.model.band import Band
from slit_hpc.model.job import Job
from slit_hpc.model.picture import Picture
from slit_hpc.model.quasar import IMAGE_NAMES
from slit_hpc.results.orientation import x_is_east
from slit_hpc.results.report.sky_panel import View, draw_picture
from slit_hpc.search.cleaning import FirstLook
from slit_hpc.search.view import cut

_EDGE_COLOUR = "limegreen"
_MARGIN = 1.04  # the least side of a panel, over that of the fitted pixels
_ROW_INCHES, _LEGEND_INCHES = 5.0, 0.5


def preview_figure(looks: Sequence[FirstLook], job: Job) -> Figure:
    """Draw each image beside its arcs alone, under the Einstein ring and the mask's edge."""
    height = _ROW_INCHES * len(looks) + _LEGEND_INCHES
    figure = Figure(figsize=(10, height))
    figure.subplots_adjust(0.07, 0.825 / height, 0.98, 1 - 0.275 / height)
    rows = figure.subplots(len(looks), 2, squeeze=False)
    for row, look, band in zip(rows, looks, job.bands.values(), strict=True):
        ring = _draw_row(row, look, band, x_is_east(job))
    edge = Line2D([], [], color=_EDGE_COLOUR, label="edge of the fitted pixels")
    figure.legend(handles=[ring, edge], loc="lower center", ncols=2, frameon=False)
    return figure


def _fitted_reach(look: FirstLook, band: Band) -> float:
    """Return the half-side of the square around the lens that holds all fitted pixels (arcsec)."""
    grid, mask = band.observation.grid, band.observation.mask
    offsets = (axis[mask] - c for axis, c in zip(grid.coordinates(), look.centre, strict=True))
    return max(float(np.abs(offset).max()) for offset in offsets) + grid.pixel_scale


def _draw_row(row: Sequence[Axes], look: FirstLook, band: Band, is_east: bool) -> Circle:
    """Draw an image's two panels in units of its noise, and return the ring for the legend."""
    arcs, theta_E = look.arcs, look.theta_E
    field = max(arcs.pixel * max(arcs.image.shape) / 2, _MARGIN * _fitted_reach(look, band))
    reach = min(1.3 * look.mask_radius, field)
    observation = cut(band.observation, look.centre, 1.5 * reach)[0]
    level, residual = float(np.median(observation.noise[observation.mask])), arcs.image / arcs.noise
    image, usable = (observation.image - arcs.sky) / level, observation.mask
    usable_view = Picture(1.0 * usable, observation.grid)(*arcs.view.grid.coordinates()) > 0.5
    without = "Without the galaxies' light" if arcs.galaxies else "No lens galaxy"
    without = "Without the quasar and the galaxies" if look.points else without
    panels = (
        (
            band.name or "Image",
            image,
            observation.grid,
            AsinhNorm(3, -2, max(image[usable].max(), 5)),
        ),
        (
            without,
            residual,
            arcs.view.grid,
            AsinhNorm(6, -3, max(np.percentile(residual[usable_view], 99.8), 5)),
        ),
    )
    view = View(look.centre, reach, is_east)
    # A border of unfitted pixels closes the outline where it meets the image's edge.
    bordered = np.pad(usable, 1)
    x, y = replace(observation.grid, shape=bordered.shape).coordinates()
    for axes, (title, picture, grid, norm) in zip(row, panels, strict=True):
        draw_picture(axes, picture, grid, view, norm, "magma")
        axes.set(title=title, autoscale_on=False)
        axes.contour(x, y, bordered, [0.5], colors=_EDGE_COLOUR, linewidths=0.8)
        label = f"Einstein radius, {theta_E:.2f}″"
        ring = Circle(look.centre, theta_E, fill=False, color="deepskyblue", ls="--", label=label)
        axes.add_artist(ring)
        for name, place in zip(IMAGE_NAMES, look.points, strict=False):
            axes.annotate(name, place, (8, 8), textcoords="offset points", color="white")
    return ring
