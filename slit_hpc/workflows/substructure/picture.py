"""The picture of a scan: the arcs, beside two maps on which the detections are circled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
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
from slit_hpc.sampling.posterior import Posterior


class Panel(NamedTuple):
    """One map in the picture, with the name of its matplotlib colour map."""

    title: str
    pixels: Array
    norm: Normalize
    colours: str


class Arcs:
    """The job's first image less the lens's light of a smooth fit, for the first panel."""

    def __init__(self, fit: Posterior) -> None:
        best, observation = fit.reconstruct(), fit.job.observation
        arcs = observation.image - best.model + best.lensed_source
        self.grid, self.x_is_east = observation.grid.shifted(best.offset), x_is_east(fit.job)
        self._pixels, self._peak = (
            np.where(observation.mask, arcs, np.nan),
            best.lensed_source.max(),
        )
        self._noise = float(np.median(observation.noise[observation.mask]))

    def panel(self) -> Panel:
        """The arcs, on a scale that shows both the noise and their peak."""
        brightness = stretch(self._peak, 5 * self._noise)
        return Panel("Data less the lens's light", self._pixels, brightness, "inferno")


def scan_figure(
    arcs: Arcs,
    places: PixelGrid,
    maps: Sequence[Panel],
    circles: Sequence[tuple[float, float]],
    heading: str,
) -> Figure:
    """Draw the arcs and two `maps` on the grid `places`, with a circle at each (x, y)."""
    corners = np.reshape(places.coordinates(), (2, -1)).T
    view = View.around(corners, places.pixel_scale / 2, arcs.x_is_east)
    panels, grids = (arcs.panel(), *maps), (arcs.grid, places, places)
    with styled():
        figure, all_axes = panel_figure(1, 3, headroom=0.15)
        for axes, grid, (title, pixels, norm, colours) in zip(all_axes, grids, panels, strict=True):
            add_colour_bar(axes, draw_picture(axes, pixels, grid, view, norm, colours), title)
            axes.set(facecolor="0.6", autoscale_on=False)
            for x, y in circles:
                axes.plot(x, y, "o", mfc="none", mec=CURVES, ms=11)
            axes.label_outer()
        figure.text(0.01, 0.99, heading, va="top", weight="bold")
    return figure
