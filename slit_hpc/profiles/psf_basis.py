"""All the ways in which a bright point can show its PSF to be wrong, at any offset.

A few smooth modes stretch the PSF, or make it like one of the user's stars. The rest is a sum of
Gaussian bells on lattices of four spacings, from under a third of the PSF's width. A bell's prior
is a share of the PSF around it, so the core, the rings and the spikes are each free in proportion.
Every amplitude has a unit Gaussian prior, before its lattice's share is applied.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, Observation, psf_width
from slit_hpc.profiles.point_spread import PointSpread

SCALES = 4

_PER_WIDTH, _FINEST = 3.5, 0.5  # of the first lattice: bells to a PSF's width, and pixels apart
_BELL = 0.7  # its σ, in spacings
_REACH = 24  # spacings, from the middle of a lattice to its edge
_MOST_BELLS = 200  # on a lattice
_VISIBLE = 2.0  # the signal-to-noise that a bell needs, if it were as high as the PSF there
_WIDTH, _ELLIPTICITY = 0.1, 0.04  # the rms of the stretches
_WINGS = 0.04  # those of a telescope's pupil are about this times the PSF's width, over r³
_UNSEEN = 5.0  # times that beyond the given picture, where they are missing altogether


class _Lattice(NamedTuple):
    offsets: Array  # two rows: of the bells' columns and rows from the point
    sigma: float
    heights: Array


def fine_psf(seen: Observation) -> Array:
    """The values of its effective PSF. One that has none is interpolated."""
    if seen.effective_psf:
        return seen.effective_psf.values
    where = np.indices([EFFECTIVE_SAMPLING * (n - 1) + 1 for n in seen.psf.shape])
    return scipy.ndimage.map_coordinates(
        seen.psf, where / EFFECTIVE_SAMPLING, order=5, mode="grid-constant"
    )


class PsfBasis:
    """For points on images of one shape. `depth` is their joint flux over a pixel's noise.

    Attributes:
        scales: For each mode, which of the `SCALES` it belongs to; -1 if its prior is fixed.
    """

    def __init__(self, seen: Observation, shape: tuple[int, int], depth: float) -> None:
        self.given, self._shape, error = fine_psf(seen), shape, seen.psf_error
        self._width = psf_width(seen) / seen.grid.pixel_scale
        self._smooth = _stretches(self.given)
        if error and error.stars is not None:
            changes = (error.stars - seen.psf) / math.sqrt(len(error.stars))
            bare = (Observation(seen.grid, seen.image, seen.noise, seen.mask, c) for c in changes)
            self._smooth += map(fine_psf, bare)
        self._spreads = [PointSpread(mode, shape, EFFECTIVE_SAMPLING) for mode in self._smooth]
        spacings = max(self._width / _PER_WIDTH, _FINEST) * 2.0 ** np.arange(SCALES)
        self._lattices = [self._lattice(spacing, depth) for spacing in spacings]
        scales = list(range(SCALES))
        if error and error.variance is not None:
            self._lattices.append(self._lattice(max(spacings[0], 1.0), depth, error.variance))
            scales.append(-1)
        counts = [len(self._smooth), *(lattice.heights.size for lattice in self._lattices)]
        self.scales = np.repeat([-1, *scales], counts)

    def sizes(self, spreads: Array) -> Array:
        """The sd of each amplitude, given the share of each scale."""
        return np.append(spreads, 1.0)[self.scales]

    def images(self, columns: Array, rows: Array, fluxes: Array) -> Array:
        """A stack with what each mode adds to all those points together."""
        stacks = [np.tensordot(fluxes, s.images(columns, rows), 1)[None] for s in self._spreads]
        for (dx, dy), sigma, heights in self._lattices:
            down = _bells(np.add.outer(dy, rows), np.arange(self._shape[0]), sigma)
            across = _bells(np.add.outer(dx, columns), np.arange(self._shape[1]), sigma)
            down *= np.outer(heights, fluxes)[..., None]
            stacks.append(down.swapaxes(1, 2) @ across)
        return np.concatenate(stacks, dtype=np.float32)

    def corrected(self, amplitudes: Array) -> Array:
        """The PSF with those modes, as large and as fine as `given`."""
        first = len(self._smooth)
        psf = self.given + np.tensordot(amplitudes[:first], self._smooth, 1)
        y, x = ((np.arange(n) - n // 2) / EFFECTIVE_SAMPLING for n in psf.shape)
        for (dx, dy), sigma, heights in self._lattices:
            own, first = amplitudes[first : first + heights.size], first + heights.size
            psf += (_bells(dy, y, sigma).T * (own * heights)) @ _bells(dx, x, sigma)
        return psf

    def _lattice(self, spacing: float, depth: float, variance: Array | None = None) -> _Lattice:
        """Its bells that the points can show. They follow the PSF, or else a map of `variance`."""
        offsets = spacing * np.indices((2 * _REACH + 1,) * 2).reshape(2, -1) - spacing * _REACH
        sigma, radii = _BELL * spacing, np.hypot(*offsets)
        smooth = scipy.ndimage.gaussian_filter(
            np.abs(self.given), EFFECTIVE_SAMPLING * sigma, mode="constant"
        )
        heights = _sampled(smooth, EFFECTIVE_SAMPLING * offsets)
        wings = _WINGS * self._width / np.hypot(radii, self._width) ** 3
        heights = np.where(heights > 0, np.maximum(heights, wings), _UNSEEN * wings)
        if variance is not None:
            heights = np.minimum(np.sqrt(_sampled(variance, offsets)), heights)
        order = np.argsort(-heights.astype(np.float32), kind="stable")[:_MOST_BELLS]
        kept = order[heights[order] * depth * math.sqrt(math.pi) * sigma > _VISIBLE]
        return _Lattice(offsets[:, kept], sigma, heights[kept])


def _stretches(psf: Array) -> list[Array]:
    y, x = (i - n // 2 for i, n in zip(np.indices(psf.shape), psf.shape, strict=True))
    dy, dx = np.gradient(psf) if min(psf.shape) > 1 else (0 * psf, 0 * psf)
    return [
        _WIDTH * (x * dx + y * dy + 2 * psf),
        _ELLIPTICITY * (x * dx - y * dy),
        _ELLIPTICITY * (x * dy + y * dx),
    ]


def _sampled(picture: Array, offsets: Array) -> Array:
    """At those columns and rows from its middle, and 0 beyond it."""
    where = offsets[::-1] + np.array(picture.shape)[:, None] // 2
    return scipy.ndimage.map_coordinates(picture, where, order=1)


def _bells(middles: Array, axis: Array, sigma: float) -> Array:
    """Each along that axis. They end where single precision would slow down."""
    squares = np.square((axis - middles[..., None]) / sigma)
    return np.where(squares < 40, np.exp(-np.minimum(squares, 40) / 2), 0)
