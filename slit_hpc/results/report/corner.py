"""The corner plot: each r_pix as lines, and their combination filled."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from slit_hpc.model.arrays import Array
from slit_hpc.results.combination import Combination
from slit_hpc.results.labels import axis_labels
from slit_hpc.results.report.style import (
    PAGE_WIDTH,
    TRUTH,
    StyledFigure,
    colour,
    in_style,
    r_pix_label,
)

_BINS = 72
_GREYS = ("0.88", "0.70")


def density(points: Array, limits: Array) -> Array:
    """The probability in each bin, for (n, 1) or (n, 2) points, smoothed by a Gaussian kernel.

    The kernel has the points' own shape, and they are first drawn towards their mean, so that the
    smoothing neither widens the distribution nor rounds a narrow degeneracy.
    """
    count, dimensions = points.shape
    width = np.clip((count / 20) ** (-1 / (dimensions + 4)), 0.25, 0.6)
    in_bins = (points - limits[:, 0]) / np.ptp(limits, axis=1) * _BINS
    mean = in_bins.mean(axis=0)
    drawn = mean + (in_bins - mean) * np.sqrt(1 - width**2)
    counts, _ = np.histogramdd(drawn, bins=_BINS, range=[(0, _BINS)] * dimensions)
    covariance = width**2 * np.atleast_2d(np.cov(in_bins.T)) + 0.05 * np.eye(dimensions)
    lags = np.indices([_BINS + 1] * dimensions) - _BINS // 2
    kernel = np.exp(-0.5 * np.einsum("i...,ij,j...", lags, np.linalg.inv(covariance), lags))
    padded, axes = [2 * _BINS] * dimensions, range(dimensions)  # scipy.signal takes long to import
    spectra = [np.fft.rfftn(a, padded, axes) for a in (counts, kernel / kernel.sum())]
    inside = (slice(_BINS // 2, _BINS // 2 + _BINS),) * dimensions
    return np.fft.irfftn(spectra[0] * spectra[1], padded, axes)[inside].clip(0) / count


def contour_levels(probability: Array) -> list[float]:
    """The heights above which 95% and 68% of the probability lie."""
    falling = np.sort(probability.ravel())[::-1]
    inside = np.cumsum(falling) / falling.sum()
    outer, inner = (float(falling[np.searchsorted(inside, p)]) for p in (0.9545, 0.6827))
    return [min(outer, 0.999 * inner), inner]


@in_style
def corner_figure(run: Combination, names: Sequence[str]) -> StyledFigure:
    """Draw the named parameters' distributions, singly and in pairs."""
    side = min(PAGE_WIDTH, 2.2 + len(names))
    draw_corner(figure := StyledFigure((side, side)), run, names)
    return figure


def draw_corner(figure: Figure | SubFigure, run: Combination, names: Sequence[str]) -> None:
    """Fill a figure with the named parameters' distributions, singly and in pairs."""
    columns, truth = [run.names.index(name) for name in names], run.truth
    samples = {part.r_pix: part.samples[:, columns] for part in run.parts}
    size = len(names)
    limits = np.array(
        [_limits([s[:, i] for s in samples.values()], truth.get(k)) for i, k in enumerate(names)]
    )
    labels = axis_labels(names)
    width, height = figure.bbox.width / figure.dpi, figure.bbox.height / figure.dpi
    edges = {"left": 0.8 / width, "bottom": 0.8 / height, "right": 0.99, "top": 0.99}
    cells = figure.add_gridspec(size, size, wspace=0.06, hspace=0.06, **edges)
    for row, column in ((i, j) for i in range(size) for j in range(i + 1)):
        axes = figure.add_subplot(cells[row, column])
        shown = [column] if row == column else [column, row]
        _panel(axes, [density(s[:, shown], limits[shown]) for s in samples.values()], limits[shown])
        for index, line in zip(shown, (axes.axvline, axes.axhline), strict=False):
            if names[index] in truth:
                line(truth[names[index]], color=TRUTH, linewidth=0.6, linestyle="--")
        axes.set_xticks(_ticks(*limits[column]))
        axes.set_yticks(_ticks(*limits[row]) if row != column else [])
        axes.tick_params(length=2, labelsize=7, labelbottom=row == size - 1, labelleft=column == 0)
        axes.tick_params(axis="x", labelrotation=60)
        if row == size - 1:
            axes.set_xlabel(labels[column])
        if column == 0 < row:
            axes.set_ylabel(labels[row])
    figure.align_labels()
    has_truth = any(name in truth for name in names)
    figure.legend(handles=_legend(list(samples), has_truth), loc="upper right")


def _limits(columns: list[Array], truth: float | None) -> tuple[float, float]:
    ends = [float(end) for column in columns for end in np.percentile(column, [0.5, 99.5])]
    ends += [] if truth is None else [truth]
    margin = 0.12 * (max(ends) - min(ends)) or 1e-6
    return min(ends) - margin, max(ends) + margin


def _ticks(low: float, high: float) -> list[float]:
    """Round values that keep clear of the next panel's."""
    margin = 0.08 * (high - low)
    ticks = MaxNLocator(4, steps=[1, 2, 4, 5, 10]).tick_values(low, high)
    return [tick for tick in ticks if low + margin < tick < high - margin]


def _panel(axes: Axes, densities: list[Array], limits: Array) -> None:
    centres = [low + (np.arange(_BINS) + 0.5) * (high - low) / _BINS for low, high in limits]
    combined = np.mean(densities, axis=0)
    axes.set_xlim(*limits[0])
    if len(limits) == 1:
        axes.fill_between(centres[0], combined, color=_GREYS[1], linewidth=0)
        for index, single in enumerate(densities):
            axes.plot(centres[0], single, color=colour(index), linewidth=0.8)
        axes.set_ylim(0, 1.08 * np.max(densities))
        return
    axes.contourf(*centres, combined.T, [*contour_levels(combined), 2.0], colors=_GREYS)
    for index, single in enumerate(densities):
        levels = contour_levels(single)
        axes.contour(*centres, single.T, levels, colors=colour(index), linewidths=[0.4, 0.8])
    axes.set_ylim(*limits[1])


def _legend(r_pix: list[float], has_truth: bool) -> list[Artist]:
    handles: list[Artist] = [Patch(color=_GREYS[1], label="combined (68%, 95%)")]
    handles += [Line2D([], [], color=colour(i), label=r_pix_label(r)) for i, r in enumerate(r_pix)]
    if has_truth:
        handles.append(Line2D([], [], color=TRUTH, linewidth=0.8, linestyle="--", label="truth"))
    return handles
