"""Thousands of random lenses, each tried by a matched filter on each peak of the field.

Each peak is taken in turn as an image of a small source. The filter adds up the light in all the
pixels that see that source, so a lens that finds the peak's other images stands out.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.search.field import Field
from slit_hpc.search.scene import largest_clump

_FILTER_ERROR = 0.4  # the share of the light that counts as noise, so that area beats brightness
_RADIUS_BIN = 0.11  # in ln θ_E: lenses further apart than this are different solutions
_RADII = 0.12, 2.1  # in θ_E: the range within which a multiple image lies
_LANDING_SD = 0.04  # of θ_E: the gap between a double's two landing points that counts as 1σ
_DOUBLE_CHI2 = 16.0  # the most χ² of that gap and the priors, for a double to be a start
_SIZES = np.array([0.12, 0.35, 1.0])  # of the trial sources, over the largest that is allowed


class Family(NamedTuple):
    """Lenses that differ only in strength and in shear, so that their rays are traced once.

    A lens deflects by `strength` times `deflection`, plus its shear.
    """

    deflection: Callable[[Array, Array], Array]  # from x and y to the two components
    foreground: tuple[int, ...]  # the objects whose light is subtracted
    lenses: Array  # a row for each: the strength, the shear's two components, and the ring's radius
    penalties: Array  # the χ² of each lens under the priors


class Start(NamedTuple):
    """One of the random lenses, and the peaks that it takes for images of one source."""

    gain: float  # roughly, in χ²
    family: int
    lens: int
    peaks: tuple[int, ...]
    size: float  # the source's σ, in arcseconds


class _Filter:
    """The matched filter on one band, whose pixels are sorted by their distance from the centre."""

    def __init__(self, field: Field, index: int, peaks: Array) -> None:
        self._field, self._index, arcs = field, index, field.arcs[index]
        distance = np.hypot(arcs.x - field.centre[0], arcs.y - field.centre[1]).ravel()
        self._order = np.argsort(distance)
        self._distance = distance[self._order]
        self._x, self._y = (
            np.append(at, c.ravel()[self._order])
            for at, c in zip(peaks.T, (arcs.x, arcs.y), strict=True)
        )
        self._weight = np.square(arcs.weight_for(_FILTER_ERROR)).ravel()[self._order]
        self._signals: dict[tuple[int, ...], Array] = {}

    def matched(self, family: Family, allowed: Array) -> tuple[Array, Array]:
        """The gains as (lenses, peaks, sizes), and where the peaks land, as (lenses, 2, peaks)."""
        arcs, rings = self._field.arcs[self._index], family.lenses[:, 3]
        if family.foreground not in self._signals:
            images = (self._field.objects[n].images[self._index] for n in family.foreground)
            left = arcs.left(arcs.image - sum(images)).ravel()[self._order]
            self._signals[family.foreground] = (left * self._weight).astype(np.float32)
        counts = np.searchsorted(self._distance, _RADII[1] * rings + 2 * arcs.blur)
        x, y = (c[: allowed.shape[1] + counts.max()] for c in (self._x, self._y))
        unit = np.array([x, y, *family.deflection(x, y)], np.float32)
        sizes = np.hypot(largest_clump(rings)[:, None] * _SIZES, arcs.blur / 2.355)
        signal = self._signals[family.foreground]
        return _matched(unit, family.lenses, counts, sizes, allowed, signal, self._weight)


def random_starts(field: Field, peaks: Sequence[Point], families: Iterable[Family]) -> list[Start]:
    """The best start for each bin of θ_E and each peak or pair of peaks, best first."""
    places = np.array(peaks)
    filters = [_Filter(field, index, places) for index in range(len(field.arcs))]
    offsets = (places - field.centre) @ [1, 1j]
    first, second = np.nonzero(np.triu((offsets[:, None] * offsets.conj()).real < 0))
    gains, sizes, gaps, rings, labels = [], [], [], [], list[tuple[int, int]]()
    for number, family in enumerate(families):
        ring = family.lenses[:, 3:]
        allowed = (np.abs(offsets) > _RADII[0] * ring) & (np.abs(offsets) < _RADII[1] * ring)
        for index in family.foreground:
            allowed &= np.linalg.norm(places - field.objects[index].centre, axis=1) > field.blur
        matches = [band.matched(family, allowed) for band in filters]
        gain, landings = np.sum([match[0] for match in matches], axis=0), matches[0][1]
        gains.append(gain.max(axis=2) - family.penalties[:, None])
        sizes.append(largest_clump(ring) * _SIZES[gain.argmax(axis=2)])
        # A compact double needs its two images to meet more exactly than a random lens makes them.
        gap = np.square(landings[..., first] - landings[..., second]).sum(axis=1)
        gap = gap / (_LANDING_SD * ring) ** 2 + family.penalties[:, None]
        gaps.append(np.where(allowed[:, first] & allowed[:, second], gap, np.inf))
        labels += [(number, lens) for lens in range(len(ring))]
        rings.append(ring.ravel())
    gain, size, gap, radius = map(np.concatenate, (gains, sizes, gaps, rings))
    starts, bins = [], np.log(radius) // _RADIUS_BIN
    for members in (np.flatnonzero(bins == number) for number in np.unique(bins)):
        for peak, best in enumerate(members[gain[members].argmax(axis=0)]):
            number, lens = labels[best]
            starts.append(Start(gain[best, peak], number, lens, (peak,), size[best, peak]))
    for pair, best in enumerate(gap.argmin(axis=0)):
        both, small = (first[pair], second[pair]), float(largest_clump(radius[best])) * _SIZES[1]
        number, lens = labels[best]
        starts.append(Start(_DOUBLE_CHI2 - gap[best, pair], number, lens, both, small))
    return sorted((start for start in starts if start.gain > 0), key=lambda start: -start.gain)


@kernel
def _matched(
    unit: Array,
    lenses: Array,
    counts: Array,
    sizes: Array,
    allowed: Array,
    signal: Array,
    weight: Array,
) -> tuple[Array, Array]:
    """The gain in χ² of a round source under each `allowed` peak, and where each peak lands.

    `unit` has the rows x, y and the two components of the deflection, for the peaks and then the
    pixels. Each lens uses its entry of `counts` pixels, and tries its row of `sizes`.
    """
    peaks = allowed.shape[1]
    gains = np.zeros((len(lenses), peaks, sizes.shape[1]))
    landings = np.empty((len(lenses), 2, peaks))
    beta_x, beta_y = np.empty(unit.shape[1], np.float32), np.empty(unit.shape[1], np.float32)
    zero, one = np.float32(0), np.float32(1)
    for n in range(len(lenses)):
        strength = np.float32(lenses[n, 0])
        gamma1, gamma2 = np.float32(lenses[n, 1]), np.float32(lenses[n, 2])
        for i in range(peaks + counts[n]):
            x, y = unit[0, i], unit[1, i]
            beta_x[i] = x - strength * unit[2, i] - gamma1 * x - gamma2 * y
            beta_y[i] = y - strength * unit[3, i] - gamma2 * x + gamma1 * y
        landings[n, 0], landings[n, 1] = beta_x[:peaks], beta_y[:peaks]
        pixel_x, pixel_y = beta_x[peaks : peaks + counts[n]], beta_y[peaks:]
        for peak in range(peaks):
            for k in range(sizes.shape[1] * allowed[n, peak]):
                x0, y0 = beta_x[peak], beta_y[peak]
                scale, match, norm = np.float32(1 / (9 * sizes[n, k] ** 2)), zero, zero
                for i in range(pixel_x.size):
                    dx, dy = pixel_x[i] - x0, pixel_y[i] - y0
                    bell = max(one - scale * (dx * dx + dy * dy), zero)
                    bell *= bell
                    bell *= bell  # close to a Gaussian
                    match, norm = match + bell * signal[i], norm + bell * bell * weight[i]
                gains[n, peak, k] = match * match / norm if match > 0 else 0
    return gains, landings
