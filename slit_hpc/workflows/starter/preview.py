"""The picture that lets a user judge a starter job."""

from pathlib import Path

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from slit_hpc.io.output_file import writing
from slit_hpc.model.observation import Observation
from slit_hpc.model.picture import Picture
from slit_hpc.results.report.sky_panel import View, draw_picture
from slit_hpc.workflows.starter.first_look import FirstLook
from slit_hpc.workflows.starter.view import cut

_MASKED = "limegreen"


def draw_preview(look: FirstLook, seen: Observation, path: Path, x_is_east: bool) -> None:
    """The image, and the arcs alone, under the Einstein ring and the mask."""
    arcs, theta_E = look.arcs, float(look.lens[0])
    reach = min(1.3 * look.mask_radius, arcs.pixel * max(arcs.image.shape) / 2)
    seen = cut(seen, look.centre, 1.5 * reach)[0]
    level, left = float(np.median(seen.noise[seen.mask])), arcs.image / arcs.noise
    image, usable = (seen.image - look.sky) / level, seen.mask
    usable_view = Picture(1.0 * usable, seen.grid)(*arcs.view.grid.coordinates()) > 0.5
    without = "Without the galaxies' light" if look.galaxies else "No lens galaxy"
    panels = (
        ("Image", image, seen.grid, AsinhNorm(3, -2, max(image[usable].max(), 5))),
        (
            without,
            left,
            arcs.view.grid,
            AsinhNorm(6, -3, max(np.percentile(left[usable_view], 99.8), 5)),
        ),
    )
    figure, view = Figure(figsize=(10, 5.5)), View(look.centre, reach, x_is_east)
    figure.subplots_adjust(0.07, 0.15, 0.98, 0.95)
    for axes, (title, picture, grid, norm) in zip(figure.subplots(1, 2), panels, strict=True):
        draw_picture(axes, picture, grid, view, norm, "magma")
        axes.set(title=title, autoscale_on=False)
        axes.contour(*seen.grid.coordinates(), usable, [0.5], colors=_MASKED, linewidths=0.8)
        label = f"Einstein radius, {theta_E:.2f}″"
        ring = Circle(look.centre, theta_E, fill=False, color="deepskyblue", ls="--", label=label)
        axes.add_artist(ring)
    edge = Line2D([], [], color=_MASKED, label="edge of the fitted pixels")
    figure.legend(handles=[ring, edge], loc="lower center", ncols=2, frameon=False)
    with writing(path, overwrite=True) as temporary:
        figure.savefig(temporary, dpi=110)
