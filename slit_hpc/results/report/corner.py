"""The corner plot, which shows each r_pix as lines and their combination as filled regions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from slit_hpc.model.arrays import Array
from slit_hpc.results.combination import Combination
from slit_hpc.results.labels import axis_labels
from slit_hpc.results.report.densities import ChainDensities, contour_levels
from slit_hpc.results.report.style import (
    PAGE_WIDTH,
    TRUTH,
    StyledFigure,
    colour,
    in_style,
    r_pix_label,
)

Interval = tuple[float, float]

_GRID_POINTS = 100  # along each axis of a panel
_GREYS = ("0.88", "0.70")  # that fill the regions of 95% and 68% of the probability


@in_style
def corner_figure(run: Combination, names: Sequence[str]) -> StyledFigure:
    """Draw the posterior of the named parameters, singly and in pairs."""
    columns, truth, size = [run.names.index(name) for name in names], run.truth, len(names)
    bounds = [run.bounds[name] for name in names]
    chains = [ChainDensities(part.samples[:, columns], bounds) for part in run.parts]
    limits = [_limits(run, name) for name in names]
    grids = [
        np.linspace(max(low, lower), min(high, upper), _GRID_POINTS)
        for (low, high), (lower, upper) in zip(limits, bounds, strict=True)
    ]
    labels, side = axis_labels(names), min(PAGE_WIDTH, 2.2 + size)
    figure = StyledFigure((side, side))
    edges = {"left": 0.8 / side, "bottom": 0.8 / side, "right": 0.99, "top": 0.99}
    cells = figure.add_gridspec(size, size, wspace=0.06, hspace=0.06, **edges)
    for row, column in ((i, j) for i in range(size) for j in range(i + 1)):
        axes = figure.add_subplot(cells[row, column])
        shown = [column] if row == column else [column, row]
        points = [grids[i] for i in shown]
        draw = _draw_single if row == column else _draw_pair
        draw(axes, points, [chain.on_grid(shown, points) for chain in chains])
        for index, line in zip(shown, (axes.axvline, axes.axhline), strict=False):
            if names[index] in truth:
                line(truth[names[index]], color=TRUTH, linewidth=0.6, linestyle="--")
        axes.set(xticks=_ticks(*limits[column]), xlim=limits[column])
        if row != column:
            axes.set(yticks=_ticks(*limits[row]), ylim=limits[row])
        axes.tick_params(length=2, labelsize=7, labelbottom=row == size - 1, labelleft=column == 0)
        axes.tick_params(axis="x", labelrotation=60)
        if row == size - 1:
            axes.set_xlabel(labels[column])
        if column == 0 < row:
            axes.set_ylabel(labels[row])
    figure.align_labels()
    has_truth = any(name in truth for name in names)
    figure.legend(handles=_legend(run, has_truth), loc="upper right")
    return figure


def _limits(run: Combination, name: str) -> Interval:
    """Return the ends of an axis that shows every chain, and stops at the bounds of the prior.

    A mock's true value is always shown, even if the prior excludes it.
    """
    column, truth = run.names.index(name), [run.truth[name]] if name in run.truth else []
    ends = [
        end for part in run.parts for end in np.percentile(part.samples[:, column], [0.5, 99.5])
    ]
    low, high = min(ends + truth), max(ends + truth)
    margin, (lower, upper) = 0.12 * (high - low) or 1e-6, run.bounds[name]
    return (
        low - margin if low < lower else max(low - margin, lower),
        high + margin if high > upper else min(high + margin, upper),
    )


def _ticks(low: float, high: float) -> list[float]:
    """Return at least two round values, which keep clear of the next panel's labels."""
    margin = 0.08 * (high - low)
    for most in range(4, 12):
        candidates = MaxNLocator(most, steps=[1, 2, 4, 5, 10]).tick_values(low, high)
        if len(ticks := [t for t in candidates if low + margin < t < high - margin]) >= 2:
            return ticks
    return [low + 2 * margin, high - 2 * margin]


def _draw_single(axes: Axes, grids: list[Array], densities: list[Array]) -> None:
    """Draw one parameter's density at each r_pix, over the mean of those densities."""
    axes.fill_between(grids[0], np.mean(densities, axis=0), color=_GREYS[1], linewidth=0)
    for index, density in enumerate(densities):
        axes.plot(grids[0], density, color=colour(index), linewidth=0.8)
    axes.set(ylim=(0, 1.08 * np.max(densities) or 1), yticks=[])


def _draw_pair(axes: Axes, grids: list[Array], densities: list[Array]) -> None:
    """Draw two parameters' contours at each r_pix, over those of the mean density."""
    if (combined := np.mean(densities, axis=0)).any():
        axes.contourf(*grids, combined.T, [*contour_levels(combined), 2.0], colors=_GREYS)
    for index, density in enumerate(densities):
        if density.any():
            levels = contour_levels(density)
            axes.contour(*grids, density.T, levels, colors=colour(index), linewidths=[0.4, 0.8])


def _legend(run: Combination, has_truth: bool) -> list[Artist]:
    labels = [r_pix_label(part.r_pix) for part in run.parts]
    handles: list[Artist]
    if len(labels) == 1:  # the lines are then only the edges of the filled regions
        handles = [Patch(facecolor=_GREYS[1], edgecolor=colour(0), label=f"{labels[0]} (68%, 95%)")]
    else:
        handles = [Patch(color=_GREYS[1], label="combined (68%, 95%)")]
        handles += [Line2D([], [], color=colour(i), label=label) for i, label in enumerate(labels)]
    if has_truth:
        handles.append(Line2D([], [], color=TRUTH, linewidth=0.8, linestyle="--", label="truth"))
    return handles
