"""All the ways in which a bright point can show its PSF to be wrong, at any offset.

A few smooth modes stretch the PSF, or make it like one of the user's stars. Rings change its
profile, evenly or in Fourier terms, as aberrations do. The rest is a sum of Gaussian bells on
lattices of three spacings, from under a third of the PSF's width. The prior of a ring or a bell is
a share of the PSF around it, so the core, the wings and the spikes are each free in proportion.
Bells are freer where an earlier fit found a large error, such as a spike that the picture lacks.
Every amplitude has a unit Gaussian prior, before the share of its kind is applied.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, Observation, psf_width
from slit_hpc.profiles.point_spread import PointSpread

_LATTICES = 3
SCALES = 2 + _LATTICES  # the kinds of mode whose share is learnt: even rings, others, and bells

_PER_WIDTH, _FINEST = 3.5, 0.5  # of the first lattice: bells to a PSF's width, and pixels apart
_BELL = 0.7  # its σ, in spacings
_REACH = 24  # spacings, from the middle of a lattice to its edge
_MOST_BELLS = 250  # on a lattice
_VISIBLE = 2.0  # the signal-to-noise that a bell needs, if it were as high as the PSF there
_WIDTH, _ELLIPTICITY = 0.1, 0.04  # the rms of the stretches
_WINGS = 0.04  # those of a telescope's pupil are about this times the PSF's width, over r³
_LIKE_WINGS = 0.3, 3.0  # the range of a given picture's outskirts over those
_FREER = 3.0  # times an earlier error, where that is more than the PSF itself
_APERTURE = 2.0  # widths: the σ of the window in which two PSFs' fluxes are compared
_EXTENT = 20  # widths, to which a small picture is continued
_ORDERS, _RING = (1, 2, 3, 4), 0.35  # of the Fourier terms; and from one ring to the next, in ln r


class _Lattice(NamedTuple):
    offsets: Array  # two rows: of the bells' columns and rows from the point
    sigma: float
    heights: Array


def whole_psf(seen: Observation) -> Array:
    """The values of its effective PSF, continued by wings that fall as r⁻³.

    A stamp of 21 pixels lacks a tenth of a space telescope's light. Left out, that light would be
    taken for the host's, and would flatten the slope.
    """
    given, width = _fine(seen), psf_width(seen) / seen.grid.pixel_scale
    reach = EFFECTIVE_SAMPLING * min(math.ceil(_EXTENT * width), max(seen.grid.shape) // 2)
    padding = [(max(reach - n // 2, 0),) * 2 for n in given.shape]
    psf, inside = np.pad(given, padding), np.pad(np.ones(given.shape, bool), padding)
    radii = np.hypot(*_offsets(psf))
    edge, wings = min(given.shape) // 2 / EFFECTIVE_SAMPLING, _wings(radii, width)
    rim = (radii >= 0.7 * edge) & (radii <= edge)
    return np.where(inside, psf, wings * np.clip(psf[rim].sum() / wings[rim].sum(), *_LIKE_WINGS))


def _fine(seen: Observation) -> Array:
    if seen.effective_psf:
        return seen.effective_psf.values
    where = np.indices([EFFECTIVE_SAMPLING * (n - 1) + 1 for n in seen.psf.shape])
    return scipy.ndimage.map_coordinates(
        seen.psf, where / EFFECTIVE_SAMPLING, order=5, mode="grid-constant"
    )


class PsfBasis:
    """For points on images of one shape. `depth` is their joint flux over a pixel's noise.

    `last` is the corrected PSF of an earlier fit.

    Attributes:
        width: The PSF's, in pixels.
        scales: For each mode, which of the `SCALES` it belongs to; -1 if its prior is fixed.
    """

    def __init__(
        self, seen: Observation, shape: tuple[int, int], depth: float, last: Array
    ) -> None:
        self.given, self._shape, error = whole_psf(seen), shape, seen.psf_error
        self.width = psf_width(seen) / seen.grid.pixel_scale
        self._errors = np.square(last - self.given)
        self._smooth = _stretches(self.given)
        if error and error.stars is not None:
            changes = (error.stars - seen.psf) / math.sqrt(len(error.stars))
            bare = (Observation(seen.grid, seen.image, seen.noise, seen.mask, c) for c in changes)
            for change in map(_fine, bare):
                margins = (np.subtract(self.given.shape, change.shape) // 2).tolist()
                self._smooth.append(np.pad(change, [(n, n) for n in margins]))
        self._spreads = [PointSpread(mode, shape, EFFECTIVE_SAMPLING) for mode in self._smooth]
        self._envelope = self._around(self.width / 4)
        furthest = min(np.hypot(*_offsets(self.given)).max(), math.hypot(*shape))
        self._rings = np.arange(math.ceil(self._ring_of(furthest)))
        spacings = max(self.width / _PER_WIDTH, _FINEST) * 2.0 ** np.arange(_LATTICES)
        self._lattices = [self._lattice(spacing, depth) for spacing in spacings]
        scales = list(range(SCALES))
        if error and error.variance is not None:
            self._lattices.append(self._lattice(max(spacings[0], 1.0), depth, error.variance))
            scales.append(-1)
        rings = self._rings.size, self._rings.size * 2 * len(_ORDERS)
        counts = [len(self._smooth), *rings, *(lattice.heights.size for lattice in self._lattices)]
        self.scales = np.repeat([-1, *scales], counts)

    def sizes(self, spreads: Array) -> Array:
        """The sd of each amplitude, given the share of each scale."""
        return np.append(spreads, 1.0)[self.scales]

    def images(self, columns: Array, rows: Array, fluxes: Array) -> Array:
        """A stack with what each mode adds to all those points together."""
        stacks = [np.tensordot(fluxes, s.images(columns, rows), 1)[None] for s in self._spreads]
        rings, (y, x) = np.zeros(1, np.float32), np.indices(self._shape)
        for column, row, flux in zip(columns, rows, fluxes, strict=True):
            offsets = np.array([x - column, y - row])
            light = flux * _sampled(self._envelope, EFFECTIVE_SAMPLING * offsets)
            waves, bumps = self._waves(offsets), self._bumps(offsets)
            rings = rings + (waves * light).astype(np.float32)[:, None] * bumps
        stacks.append(rings.reshape(-1, *self._shape))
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
        offsets = _offsets(psf)
        waves, bumps = self._waves(offsets), self._bumps(offsets)
        own = amplitudes[first : (first := first + len(waves) * len(bumps))].reshape(len(waves), -1)
        psf += self._envelope * np.sum(waves * np.tensordot(own, bumps, 1), axis=0)
        x, y = offsets[0, 0], offsets[1, :, 0]
        for (dx, dy), sigma, heights in self._lattices:
            own, first = amplitudes[first : first + heights.size], first + heights.size
            psf += (_bells(dy, y, sigma).T * (own * heights)) @ _bells(dx, x, sigma)
        return psf

    def gain(self, psf: Array) -> float:
        """The light in that PSF's core and first rings, over the given one's."""
        window = np.exp(-0.5 * np.square(np.hypot(*_offsets(psf)) / (_APERTURE * self.width)))
        return float(np.vdot(psf, window) / np.vdot(self.given, window))

    def wings(self, radii: Array) -> Array:
        """The least that a telescope puts so many pixels from a point of unit flux."""
        return _wings(radii, self.width)

    def _around(self, sigma: float) -> Array:
        """How bright the PSF is within about so many pixels of each place."""
        smooth = scipy.ndimage.gaussian_filter(np.abs(self.given), EFFECTIVE_SAMPLING * sigma)
        return np.maximum(smooth, self.wings(np.hypot(*_offsets(smooth))))

    def _ring_of(self, radii: Array | float) -> Array:
        return np.log(np.hypot(2 * radii / self.width, 1)) / _RING

    def _bumps(self, offsets: Array) -> Array:
        steps = np.moveaxis(_bells(self._ring_of(np.hypot(*offsets)), self._rings, _BELL), -1, 0)
        return steps.astype(np.float32)

    def _waves(self, offsets: Array) -> Array:
        """1, and then a cosine and a sine for each order, which fade towards the middle."""
        turn = (offsets[0] + 1j * offsets[1]) / np.hypot(np.hypot(*offsets), self.width / 2)
        waves = [part for m in _ORDERS for part in ((turn**m).real, (turn**m).imag)]
        return np.array([np.ones(turn.shape), *waves])

    def _lattice(self, spacing: float, depth: float, variance: Array | None = None) -> _Lattice:
        """Its bells that the points can show. They follow the PSF, or else a map of `variance`."""
        offsets = spacing * np.indices((2 * _REACH + 1,) * 2).reshape(2, -1) - spacing * _REACH
        sigma = _BELL * spacing
        errors = np.sqrt(scipy.ndimage.gaussian_filter(self._errors, EFFECTIVE_SAMPLING * sigma))
        heights = np.maximum(self._around(sigma), _FREER * errors)
        heights = _sampled(heights, EFFECTIVE_SAMPLING * offsets)
        if variance is not None:
            heights = np.minimum(np.sqrt(_sampled(variance, offsets)), heights)
        order = np.argsort(-heights.astype(np.float32), kind="stable")[:_MOST_BELLS]
        kept = order[heights[order] * depth * math.sqrt(math.pi) * sigma > _VISIBLE]
        return _Lattice(offsets[:, kept], sigma, heights[kept])


def _wings(radii: Array, width: float) -> Array:
    return _WINGS * width / np.hypot(radii, width) ** 3


def _offsets(psf: Array) -> Array:
    """Of each of its values from the middle, in the image's columns and rows."""
    return (np.indices(psf.shape) - np.array(psf.shape)[:, None, None] // 2)[
        ::-1
    ] / EFFECTIVE_SAMPLING


def _stretches(psf: Array) -> list[Array]:
    x, y = EFFECTIVE_SAMPLING * _offsets(psf)
    dy, dx = np.gradient(psf)
    return [
        _WIDTH * (x * dx + y * dy + 2 * psf),
        _ELLIPTICITY * (x * dx - y * dy),
        _ELLIPTICITY * (x * dy + y * dx),
    ]


def _sampled(picture: Array, offsets: Array) -> Array:
    """At those columns and rows from its middle, and 0 beyond it."""
    where = [offsets[1] + picture.shape[0] // 2, offsets[0] + picture.shape[1] // 2]
    return scipy.ndimage.map_coordinates(picture, where, order=1)


def _bells(middles: Array, axis: Array, sigma: float) -> Array:
    """Each along that axis. They end where single precision would slow down."""
    squares = np.square((axis - middles[..., None]) / sigma)
    return np.where(squares < 40, np.exp(-np.minimum(squares, 40) / 2), 0)
