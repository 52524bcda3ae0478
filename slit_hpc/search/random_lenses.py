"""Thousands of random lenses, each tried by a matched filter on each peak of the arcs."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.profiles.mass import sie
from slit_hpc.search.arcs import AllArcs, Arcs
from slit_hpc.search.compact_fit import (
    CLUMP_OFFSET,
    CLUMP_SEPARATION,
    LensPrior,
    largest_source,
    new_clump,
)

_SHAPES = 70  # random draws of the ellipticity and the centre
_RADIUS_STEP = 0.03  # in ln θ_E, between the lenses of one shape
_RADIUS_BIN = 0.11  # in ln θ_E: lenses further apart than this are different solutions
_LANDING_SD = 0.04  # of θ_E: the gap between a double's two landing points that counts as 1σ
_DOUBLE_CHI2 = 20.0  # the most χ² of that gap and the priors, for a double to be a start
_SIZES = np.array([0.12, 0.35, 1.0])  # of the trial sources, over the largest that is allowed


class Start(NamedTuple):
    """A lens vector and its clumps, from which a fit can start.

    It has a clump under one peak, a clump under each of two, or one clump under both.
    """

    gain: float  # roughly, in χ²
    peaks: tuple[int, ...]  # the indices of the peaks that it explains
    lens_vector: Array
    clumps: Array


class _Filter(NamedTuple):
    """The matched filter on one band's fitted pixels.

    `x` and `y` hold the pixels' positions, and then the peaks'.
    """

    x: Array
    y: Array
    signal: Array
    weight: Array
    blur: float  # the PSF's σ, in arcseconds

    @classmethod
    def of(cls, arcs: Arcs, peaks: Sequence[Point]) -> "_Filter":
        used, (x, y) = arcs.view.mask.ravel(), np.transpose(peaks)
        signal = (arcs.left(arcs.data) * arcs.weight).ravel()[used].astype(np.float32)
        weight = np.square(arcs.weight).ravel()[used]
        return cls(
            np.append(arcs.x[used], x),
            np.append(arcs.y[used], y),
            signal,
            weight,
            arcs.blur / 2.355,
        )

    def matched(self, unit: Array, lens_vector: Array) -> tuple[Array, Array]:
        sizes = np.hypot(_widths(lens_vector[0]), self.blur)
        return _matched(
            unit, lens_vector, sizes, CLUMP_OFFSET * lens_vector[0], self.signal, self.weight
        )


def random_starts(arcs: AllArcs, prior: LensPrior, peaks: Sequence[Point]) -> list[Start]:
    """The best starts for each bin of θ_E and each peak or pair, best first, from a fixed seed."""
    rng, lens_vectors, gains, sources = np.random.default_rng(0), [], [], []
    filters = [_Filter.of(band, peaks) for band in arcs.each]
    low, high = math.log(prior.lower[0]), math.log(prior.upper[0])
    for _ in range(_SHAPES if arcs.galaxy else 2 * _SHAPES):  # no galaxy marks the centre
        draws = rng.normal(
            prior.mean[1:], prior.sd[1:], (math.ceil((high - low) / _RADIUS_STEP), 6)
        )
        draws[:, :4] = draws[0, :4].clip(prior.lower[1:5], prior.upper[1:5])
        steps = (np.arange(len(draws)) + rng.random()) / len(draws)
        units = [
            np.array([f.x, f.y, *sie(f.x, f.y, 1.0, *draws[0, :4])], np.float32) for f in filters
        ]
        for lens_vector in np.column_stack([np.exp(low + steps * (high - low)), draws]):
            matches = [f.matched(unit, lens_vector) for f, unit in zip(filters, units, strict=True)]
            lens_vectors.append(lens_vector)
            gains.append(reduce(np.add, (gain for gain, _ in matches)))
            sources.append(matches[0][1])
    tried, landings = np.array(lens_vectors), np.array(sources).transpose(0, 2, 1)
    best, sizes = np.max(gains, axis=2), _widths(tried[:, :1])
    sizes = np.take_along_axis(sizes, np.argmax(gains, axis=2), axis=1)  # by lens and peak
    penalty = np.square((tried - prior.mean) / prior.sd).sum(axis=1)
    # Two clumps must be apart, or they would count the same light, yet close enough for one source.
    gap = np.linalg.norm(landings[:, :, None] - landings[:, None], axis=3)
    apart = (gap > 1.5 * (sizes[:, :, None] + sizes[:, None])) & (
        gap < CLUMP_SEPARATION * tried[:, :1, None]
    )
    pairs = (
        (best[:, :, None] + best[:, None]) * apart * (best > 0)[:, None] * (best > 0)[:, :, None]
    )
    starts, bins = [], np.log(tried[:, 0]) // _RADIUS_BIN

    def add(gain: float, index: int, which: Sequence[int]) -> None:
        clumps = np.vstack([new_clump(landings[index, p], sizes[index, p]) for p in which])
        starts.append(Start(gain, tuple(which), tried[index], clumps))

    for members in (np.flatnonzero(bins == number) for number in np.unique(bins)):
        for peak, net in enumerate(best[members].T - penalty[members]):
            add(net.max(), members[net.argmax()], [peak])
        net = pairs[members] - penalty[members, None, None]
        index, *both = map(int, np.unravel_index(net.argmax(), net.shape))
        add(net.max(), members[index], both)
    # A compact double needs its two images to meet more exactly than a random lens makes them.
    reach = np.linalg.norm(landings - tried[:, None, 3:5], axis=2) < CLUMP_OFFSET * tried[:, :1]
    opposite = np.subtract(peaks, prior.centre) @ np.subtract(peaks, prior.centre).T < 0
    for a, b in zip(*np.nonzero(np.triu(opposite)), strict=True):
        misses = (gap[:, a, b] / (_LANDING_SD * tried[:, 0])) ** 2 + penalty + 1e9 * ~reach[:, a]
        if misses.min() < _DOUBLE_CHI2:
            index = int(misses.argmin())
            clump = new_clump(landings[index, [a, b]].mean(axis=0), _widths(tried[index, 0])[0])
            starts.append(Start(_DOUBLE_CHI2 - misses.min(), (int(a), int(b)), tried[index], clump))
    return sorted((start for start in starts if start.gain > 0), key=lambda start: -start.gain)


def _widths(theta_E: Array) -> Array:
    return largest_source(theta_E) * _SIZES


@kernel
def _matched(
    unit: Array, lens_vector: Array, sizes: Array, furthest: float, signal: Array, weight: Array
) -> tuple[Array, Array]:
    """The gain in χ² for each peak and size of source, and where each peak lands.

    `unit` has four rows: x, y and the two components of the deflection for θ_E = 1. Its columns are
    the pixels, and then the peaks.
    """
    radius, gamma1, gamma2 = (
        np.float32(lens_vector[0]),
        np.float32(lens_vector[5]),
        np.float32(lens_vector[6]),
    )
    beta, pixels = np.empty((2, unit.shape[1]), np.float32), signal.size
    for i in range(unit.shape[1]):
        x, y = unit[0, i], unit[1, i]
        beta[0, i] = x - radius * unit[2, i] - gamma1 * x - gamma2 * y
        beta[1, i] = y - radius * unit[3, i] - gamma2 * x + gamma1 * y
    gains = np.zeros((unit.shape[1] - pixels, sizes.size))
    zero, one = np.float32(0), np.float32(1)
    for peak in range(len(gains)):
        x0, y0 = beta[0, pixels + peak], beta[1, pixels + peak]
        if math.hypot(x0 - lens_vector[3], y0 - lens_vector[4]) < furthest:
            for n in range(sizes.size):
                scale, match, norm = np.float32(1 / (9 * sizes[n] ** 2)), zero, zero
                for i in range(pixels):
                    dx, dy = beta[0, i] - x0, beta[1, i] - y0
                    bell = max(one - scale * (dx * dx + dy * dy), zero)
                    bell *= bell
                    bell *= bell  # close to a Gaussian
                    match, norm = match + bell * signal[i], norm + bell * bell * weight[i]
                gains[peak, n] = match * match / norm if match > 0 else 0
    return gains, beta[:, pixels:].copy()
