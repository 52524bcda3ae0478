"""Smooth marginal densities of a chain, which GetDist estimates.

GetDist knows the bounds of the priors. A density that presses on a bound thus keeps its height up
to that bound and ends there, where plain smoothing would make it sag and spill over.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import getdist
import numpy as np
from getdist.densities import getContourLevels

from slit_hpc.model.arrays import Array

_PROBABILITIES = 0.9545, 0.6827  # within the outer and the inner contour
_MOST_SAMPLES = 10_000  # of one chain. More would take longer, and look the same
_FINE_BINS = 80  # along each axis of GetDist's own histogram of two parameters


class ChainDensities:
    """The marginal densities of one chain's (samples, parameters) array, within the bounds."""

    def __init__(self, samples: Array, bounds: Sequence[tuple[float, float]]) -> None:
        samples = samples[:: math.ceil(len(samples) / _MOST_SAMPLES)]
        # The kernel's width, in standard deviations, follows Scott's rule with twenty samples to
        # each independent one. GetDist's own choice of it takes several times as long.
        width = float(np.clip((len(samples) / 20) ** (-1 / 6), 0.35, 0.6))
        # GetDist drops a constant column, so it is given only the others, named by their places.
        self._varying = np.flatnonzero(np.ptp(samples, axis=0) > 1e-9 * np.abs(samples[0])).tolist()
        if not self._varying:
            return
        settings = {"smooth_scale_1D": width, "smooth_scale_2D": width, "fine_bins_2D": _FINE_BINS}
        with _quiet():
            self._samples = getdist.MCSamples(
                samples=samples[:, self._varying],
                names=[f"p{i}" for i in self._varying],
                ranges={
                    f"p{i}": [end if math.isfinite(end) else None for end in bounds[i]]
                    for i in self._varying
                },
                settings=settings,
            )

    def on_grid(self, columns: Sequence[int], grids: Sequence[Array]) -> Array:
        """Return the density of one or two columns, at each of the values that `grids` gives them.

        The result has one axis for each column, and sums to 1. It is 0 throughout for a chain whose
        walkers all stand at one value.
        """
        density = np.zeros([grid.size for grid in grids])
        if not set(columns) <= set(self._varying):
            return density
        names = [f"p{i}" for i in columns]
        with _quiet():
            if len(columns) == 1:
                estimate = self._samples.get1DDensityGridData(*names)
                density = np.interp(grids[0], estimate.x, estimate.P, left=0, right=0)
            else:
                estimate = self._samples.get2DDensityGridData(*names, get_density=True)
                x, y = map(_interpolation, grids, (estimate.x, estimate.y))
                density = x @ estimate.P.T @ y.T
        density = np.nan_to_num(density).clip(0)
        return density / (density.sum() or 1)


def contour_levels(density: Array) -> list[float]:
    """Return the heights above which 95% and 68% of a gridded density's probability lie."""
    # With a border of zeros, every level lies between two of the values, as GetDist requires.
    outer, inner = getContourLevels(np.pad(density, 1), _PROBABILITIES)
    return [min(outer, 0.999 * inner), inner]


def _interpolation(points: Array, nodes: Array) -> Array:
    """Return the matrix that interpolates from evenly spaced nodes to points, with 0 outside."""
    return np.maximum(1 - np.abs(points[:, None] - nodes) / (nodes[1] - nodes[0]), 0)


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep GetDist from printing, and from setting up the root logger by writing to it."""

    def is_not_getdists(record: logging.LogRecord) -> bool:
        return not record.pathname.startswith(getdist.__path__[0])

    root, handler = logging.getLogger(), logging.NullHandler()
    prints, getdist.chains.print_load_details = getdist.chains.print_load_details, False
    root.addHandler(handler)
    root.addFilter(is_not_getdists)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        root.removeFilter(is_not_getdists)
        root.removeHandler(handler)
        getdist.chains.print_load_details = prints
