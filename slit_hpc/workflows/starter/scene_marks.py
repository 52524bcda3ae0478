"""Marks a field's objects on a picture, with a shape for each role and a number for each object."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from slit_hpc.model.job_tables import ROLES, SceneObject
from slit_hpc.results.report.sky_panel import View

# The shapes alone tell the roles apart, so that the picture can be printed in grey.
_STYLES = {
    "deflector": ("o", "white", 1.0),
    "foreground": ("s", "#FFE14D", 0.9),
    "star": ("*", "#8CF0FF", 1.6),
    "defect": ("X", "#FF9E9E", 1.1),
    "image": ("D", "#A8FFB0", 0.8),
    "second_source": ("^", "#E3C2FF", 1.2),
}  # the marker, its colour, and the factor by which it looks as large as the others
_MARKER_POINTS = 10.0, 24.0  # the least and the greatest size of a marker
_LABEL_POINTS = 9.0
_DIRECTIONS = np.exp(0.25j * np.pi * np.array([1, 3, 7, 5, 0, 4, 2, 6]))  # for a label, best first


def mark_objects(axes: Axes, objects: Sequence[SceneObject], view: View) -> None:
    """Mark the objects that lie in view, each with its label in the job. * marks an overrule."""
    box, figure = axes.get_position(), axes.figure
    scale = box.width * figure.bbox.width / figure.dpi * 72 / (2 * view.half_side)  # points/arcsec
    half_side = scale * view.half_side
    offsets = np.array([complex(o.x, o.y) for o in objects]) - complex(*view.centre)
    places = scale * (-offsets.conj() if view.x_is_east else offsets)  # in points, on the page
    sizes = np.clip([2 * scale * each.radius for each in objects], *_MARKER_POINTS)
    taken, reaches = list(places), list(sizes / 2)
    for index in np.flatnonzero(_chessboard(places) <= half_side).tolist():
        each = objects[index]
        axes.plot(each.x, each.y, **_style(each.role, sizes[index]))
        steps = (0.6 * sizes[index] + _LABEL_POINTS * 0.8) * _DIRECTIONS
        spots = places[index] + steps
        gaps = np.abs(spots[:, None] - np.array(taken)) - np.array(reaches)
        room = np.minimum(np.delete(gaps, index, 1).min(1, initial=np.inf), _LABEL_POINTS)
        best = int(np.argmax(np.minimum(room, half_side - _chessboard(spots))))
        taken.append(spots[best])
        reaches.append(0.7 * _LABEL_POINTS)
        axes.annotate(
            f"{index + 1}{'*' * bool(each.overrule)}",
            (each.x, each.y),
            (steps[best].real, steps[best].imag),
            textcoords="offset points",
            ha="center",
            va="center",
            color="white",
            fontsize=_LABEL_POINTS,
            path_effects=[withStroke(linewidth=2.2, foreground="black")],
        )


def role_handles(objects: Sequence[SceneObject]) -> list[Line2D]:
    """Return the legend's entries for the roles that occur, named as a job names them."""
    roles = [role for role in ROLES if any(each.role == role for each in objects)]
    handles = [Line2D([], [], label=role, **_style(role, _MARKER_POINTS[0])) for role in roles]
    if any(each.overrule for each in objects):
        handles.append(Line2D([], [], linestyle="", label="* overruled by you"))
    return handles


def _style(role: str, size: float) -> dict[str, Any]:
    marker, colour, factor = _STYLES[role]
    return {
        "linestyle": "",
        "marker": marker,
        "markersize": factor * size,
        "markerfacecolor": "none",
        "markeredgecolor": colour,
        "markeredgewidth": 1.0,
        "path_effects": [withStroke(linewidth=2.4, foreground="black")],
    }


def _chessboard(points: Any) -> Any:
    """Return the half-side of the square around the origin on which each complex point lies."""
    return np.maximum(np.abs(points.real), np.abs(points.imag))
