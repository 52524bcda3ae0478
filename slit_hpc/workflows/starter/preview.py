"""The picture that lets a user judge a starter job."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import SceneObject
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.model.quasar import IMAGE_NAMES
from slit_hpc.profiles.lens import Lens
from slit_hpc.results.orientation import x_is_east
from slit_hpc.results.report.sky_panel import View, dark_edge, draw_picture
from slit_hpc.search.look import FirstLook
from slit_hpc.search.view import cut
from slit_hpc.workflows.starter.scene_marks import mark_objects, role_handles

_EDGE: dict[str, Any] = {"color": "limegreen", "linewidth": 0.8}
_CURVE: dict[str, Any] = {
    "color": "deepskyblue",
    "linewidth": 1.0,
    "linestyle": "--",
    "gapcolor": "black",
}
_MARGIN = 1.04  # the least side of a panel, over that of the fitted pixels
_OBJECT_MARGIN = 1.12  # and over that of the square that holds the objects, for their labels
# The widest that the image's panel is made for objects that are only masked, over the side of the
# arcs' panel. In a wider one the ring could no longer be judged.
_WIDEST = 3.0
_LENSING_ROLES = ("deflector", "image", "second_source")
_ROW_INCHES, _LEGEND_INCHES = 5.0, 0.5


def preview_figure(looks: Sequence[FirstLook], job: Job) -> Figure:
    """Draw each image beside its arcs alone, under the objects, critical curves and mask's edge."""
    objects = looks[0].record.objects
    height = _ROW_INCHES * len(looks) + _LEGEND_INCHES
    figure = Figure(figsize=(10, height))
    figure.subplots_adjust(0.07, 0.95 / height, 0.98, 1 - 0.275 / height)
    rows = figure.subplots(len(looks), 2, squeeze=False)
    views = [
        _views(look, band, objects, x_is_east(job))
        for look, band in zip(looks, job.images, strict=True)
    ]
    space, side = ParameterSpace(job), 2 * max(wide.half_side for wide, _ in views)
    field = PixelGrid.square((1, 1), side, looks[0].centre)
    curves = Lens.at(space, space.start).critical_curves(field)
    for row, look, band, pair in zip(rows, looks, job.images, views, strict=True):
        _draw_pixels(row, look, band, pair)
        for axes, view in zip(row, pair, strict=True):
            _draw_lens(axes, curves, look)
            mark_objects(axes, objects, view)
    lines = [
        Line2D([], [], label=f"critical curve; Einstein radius {looks[0].theta_E:.2f}″", **_CURVE),
        Line2D([], [], label="edge of the fitted pixels", **_EDGE),
    ]
    for handles, inches in (role_handles(objects), 0.22), (lines, 0.0):
        if handles:
            place: dict[str, Any] = {
                "loc": "lower center",
                "bbox_to_anchor": (0.5, inches / height),
            }
            figure.legend(handles=handles, ncols=len(handles), frameon=False, fontsize=9, **place)
    return figure


def _views(
    look: FirstLook, band: Band, objects: Sequence[SceneObject], is_east: bool
) -> tuple[View, View]:
    """Return the view of the image, which holds the objects that matter, and that of the arcs."""
    field = look.arcs.pixel * max(look.arcs.image.shape) / 2
    fitted = _MARGIN * _fitted_reach(look, band)
    close = max(min(1.3 * look.mask_radius, field), fitted)
    wide = close
    for each in objects:
        reach = _OBJECT_MARGIN * max(abs(each.x - look.centre[0]), abs(each.y - look.centre[1]))
        if each.role in _LENSING_ROLES or each.overrule or reach <= _WIDEST * close:
            wide = max(wide, reach)
    return View(look.centre, wide, is_east), View(look.centre, close, is_east)


def _fitted_reach(look: FirstLook, band: Band) -> float:
    """Return the half-side of the square around the lens that holds all fitted pixels (arcsec)."""
    grid, mask = band.observation.grid, band.observation.mask
    offsets = (axis[mask] - c for axis, c in zip(grid.coordinates(), look.centre, strict=True))
    return max(float(np.abs(offset).max()) for offset in offsets) + grid.pixel_scale


def _draw_pixels(row: Sequence[Axes], look: FirstLook, band: Band, views: Sequence[View]) -> None:
    """Draw an image's two panels in units of its noise, with the edge of the fitted pixels."""
    arcs = look.arcs
    observation = cut(band.observation, look.centre, 1.5 * views[0].half_side)[0]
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
    # A border of unfitted pixels closes the outline where it meets the image's edge.
    bordered = np.pad(usable, 1)
    x, y = replace(observation.grid, shape=bordered.shape).coordinates()
    for axes, view, (title, picture, grid, norm) in zip(row, views, panels, strict=True):
        draw_picture(axes, picture, grid, view, norm, "magma")
        axes.set(title=title, autoscale_on=False, facecolor="0.25")
        axes.minorticks_on()  # from which a user reads the place of an overrule
        axes.contour(x, y, bordered, [0.5], colors=_EDGE["color"], linewidths=_EDGE["linewidth"])


def _draw_lens(axes: Axes, curves: Sequence[Array], look: FirstLook) -> None:
    """Draw the critical curves, and name a quasar's images."""
    for curve in curves:
        axes.plot(*curve.T, label="critical curve", **_CURVE)
    style: dict[str, Any] = {
        "textcoords": "offset points",
        "color": "white",
        "path_effects": dark_edge(2),
    }
    for name, place in zip(IMAGE_NAMES, look.points, strict=False):
        axes.annotate(name, place, (-14, -14), **style)
