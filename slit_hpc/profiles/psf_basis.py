"""The modes in which a PSF is corrected, when a point as bright as a quasar shows its errors.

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
# The kinds of mode whose rms is learnt: even rings, other rings, and the bells of each lattice.
SCALES = 2 + _LATTICES

_BELLS_PER_WIDTH = 3.5  # the finest lattice has so many bells across the PSF's width
_LEAST_SPACING = 0.5  # pixels between the bells of the finest lattice
_BELL_SIGMA = 0.7  # a bell's σ, in spacings of its lattice
_LATTICE_HALF_SIDE = 24  # spacings from the middle of a lattice to its edge
_MAX_BELLS = 250  # on one lattice
_LEAST_BELL_SNR = 2.0  # the signal-to-noise that a bell needs, if it were as high as the PSF there
_WIDTH_RMS, _ELLIPTICITY_RMS = 0.1, 0.04  # the priors of the stretches, as shares of the width
_WING_STRENGTH = 0.04  # a telescope's wings are about this times the PSF's width, over r³
_WING_FACTOR_RANGE = 0.3, 3.0  # how much fainter or brighter than that the added wings may be
_ERROR_FACTOR = 3.0  # a bell's prior is at least this times the error that an earlier fit found
_APERTURE_SIGMA = 2.0  # in PSF widths: the σ of the window in which two PSFs' fluxes are compared
_WING_EXTENT = 20  # in PSF widths: the radius to which a small PSF is continued
_RING_ORDERS = 1, 2, 3, 4  # the orders of the rings' Fourier terms
_RING_SPACING = 0.35  # in ln r


class _Lattice(NamedTuple):
    offsets: Array  # the bells' columns and rows from the point, with the shape (2, bells)
    sigma: float
    heights: Array


def whole_psf(observation: Observation) -> Array:
    """An observation's effective PSF as an array, continued outwards by wings that fall as r⁻³.

    A stamp of 21 pixels lacks a tenth of a space telescope's light. Left out, that light would be
    taken for the host's, and would flatten the slope.
    """
    given, width = _fine(observation), psf_width(observation) / observation.grid.pixel_scale
    reach = EFFECTIVE_SAMPLING * min(
        math.ceil(_WING_EXTENT * width), max(observation.grid.shape) // 2
    )
    padding = [(max(reach - n // 2, 0),) * 2 for n in given.shape]
    psf, inside = np.pad(given, padding), np.pad(np.ones(given.shape, bool), padding)
    radii = np.hypot(*_offsets(psf))
    edge, wings = min(given.shape) // 2 / EFFECTIVE_SAMPLING, _wings(radii, width)
    rim = (radii >= 0.7 * edge) & (radii <= edge)
    return np.where(
        inside, psf, wings * np.clip(psf[rim].sum() / wings[rim].sum(), *_WING_FACTOR_RANGE)
    )


def _fine(observation: Observation) -> Array:
    """The PSF at `EFFECTIVE_SAMPLING` offsets to a pixel, interpolated if it was given coarser."""
    if observation.effective_psf:
        return observation.effective_psf.values
    where = np.indices([EFFECTIVE_SAMPLING * (n - 1) + 1 for n in observation.psf.shape])
    return scipy.ndimage.map_coordinates(
        observation.psf, where / EFFECTIVE_SAMPLING, order=5, mode="grid-constant"
    )


class PsfBasis:
    """The modes of a PSF's correction, for points on images of one `shape`.

    `depth` is the points' joint flux over a pixel's noise, and `last` is the corrected PSF of an
    earlier fit.

    Attributes:
        given: The uncorrected PSF, from `whole_psf`.
        width: The PSF's full width at half maximum, in pixels.
        scales: Which of the `SCALES` kinds each mode belongs to, or -1 if its prior is fixed.
    """

    def __init__(
        self, observation: Observation, shape: tuple[int, int], depth: float, last: Array
    ) -> None:
        self.given, self._shape, error = whole_psf(observation), shape, observation.psf_error
        self.width = psf_width(observation) / observation.grid.pixel_scale
        self._errors = np.square(last - self.given)
        self._smooth = _stretches(self.given)
        if error and error.stars is not None:
            changes = (error.stars - observation.psf) / math.sqrt(len(error.stars))
            bare = (
                Observation(
                    observation.grid, observation.image, observation.noise, observation.mask, c
                )
                for c in changes
            )
            for change in map(_fine, bare):
                margins = (np.subtract(self.given.shape, change.shape) // 2).tolist()
                self._smooth.append(np.pad(change, [(n, n) for n in margins]))
        self._spreads = [PointSpread(mode, shape, EFFECTIVE_SAMPLING) for mode in self._smooth]
        self._envelope = self._around(self.width / 4)
        furthest = min(np.hypot(*_offsets(self.given)).max(), math.hypot(*shape))
        self._rings = np.arange(math.ceil(self._ring_of(furthest)))
        spacings = max(self.width / _BELLS_PER_WIDTH, _LEAST_SPACING) * 2.0 ** np.arange(_LATTICES)
        self._lattices = [self._lattice(spacing, depth) for spacing in spacings]
        scales = list(range(SCALES))
        if error and error.variance is not None:
            self._lattices.append(self._lattice(max(spacings[0], 1.0), depth, error.variance))
            scales.append(-1)
        rings = self._rings.size, self._rings.size * 2 * len(_RING_ORDERS)
        counts = [len(self._smooth), *rings, *(lattice.heights.size for lattice in self._lattices)]
        self.scales = np.repeat([-1, *scales], counts)

    def sizes(self, spreads: Array) -> Array:
        """The prior sd of each mode's amplitude, given the rms of each kind in `spreads`."""
        return np.append(spreads, 1.0)[self.scales]

    def images(self, columns: Array, rows: Array, fluxes: Array) -> Array:
        """What each mode adds to the image of points at these pixels, as (modes, rows, columns)."""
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
        """The PSF with the modes added at these amplitudes, with the shape of `given`."""
        first = len(self._smooth)
        psf = self.given + np.tensordot(amplitudes[:first], self._smooth, 1)
        offsets = _offsets(psf)
        waves, bumps = self._waves(offsets), self._bumps(offsets)
        weights = amplitudes[first : (first := first + len(waves) * len(bumps))].reshape(
            len(waves), -1
        )
        psf += self._envelope * np.sum(waves * np.tensordot(weights, bumps, 1), axis=0)
        x, y = offsets[0, 0], offsets[1, :, 0]
        for (dx, dy), sigma, heights in self._lattices:
            weights, first = amplitudes[first : first + heights.size], first + heights.size
            psf += (_bells(dy, y, sigma).T * (weights * heights)) @ _bells(dx, x, sigma)
        return psf

    def gain(self, psf: Array) -> float:
        """The light in the core and first rings of `psf`, over that in the uncorrected PSF's."""
        window = np.exp(-0.5 * np.square(np.hypot(*_offsets(psf)) / (_APERTURE_SIGMA * self.width)))
        return float(np.vdot(psf, window) / np.vdot(self.given, window))

    def wings(self, radii: Array) -> Array:
        """The least light that a telescope puts `radii` pixels from a point of unit flux."""
        return _wings(radii, self.width)

    def _around(self, sigma: float) -> Array:
        """The PSF's mean brightness within about `sigma` pixels of each of its samples."""
        smooth = scipy.ndimage.gaussian_filter(np.abs(self.given), EFFECTIVE_SAMPLING * sigma)
        return np.maximum(smooth, self.wings(np.hypot(*_offsets(smooth))))

    def _ring_of(self, radii: Array | float) -> Array:
        return np.log(np.hypot(2 * radii / self.width, 1)) / _RING_SPACING

    def _bumps(self, offsets: Array) -> Array:
        steps = np.moveaxis(
            _bells(self._ring_of(np.hypot(*offsets)), self._rings, _BELL_SIGMA), -1, 0
        )
        return steps.astype(np.float32)

    def _waves(self, offsets: Array) -> Array:
        """The rings' angular factors: 1, then each order's cosine and sine, which fade inwards."""
        turn = (offsets[0] + 1j * offsets[1]) / np.hypot(np.hypot(*offsets), self.width / 2)
        waves = [part for m in _RING_ORDERS for part in ((turn**m).real, (turn**m).imag)]
        return np.array([np.ones(turn.shape), *waves])

    def _lattice(self, spacing: float, depth: float, variance: Array | None = None) -> _Lattice:
        """The bells, `spacing` pixels apart, that the points are bright enough to show.

        Their heights follow the PSF, or else a map of `variance`.
        """
        offsets = (
            spacing * np.indices((2 * _LATTICE_HALF_SIDE + 1,) * 2).reshape(2, -1)
            - spacing * _LATTICE_HALF_SIDE
        )
        sigma = _BELL_SIGMA * spacing
        errors = np.sqrt(scipy.ndimage.gaussian_filter(self._errors, EFFECTIVE_SAMPLING * sigma))
        heights = np.maximum(self._around(sigma), _ERROR_FACTOR * errors)
        heights = _sampled(heights, EFFECTIVE_SAMPLING * offsets)
        if variance is not None:
            heights = np.minimum(np.sqrt(_sampled(variance, offsets)), heights)
        order = np.argsort(-heights.astype(np.float32), kind="stable")[:_MAX_BELLS]
        kept = order[heights[order] * depth * math.sqrt(math.pi) * sigma > _LEAST_BELL_SNR]
        return _Lattice(offsets[:, kept], sigma, heights[kept])


def _wings(radii: Array, width: float) -> Array:
    return _WING_STRENGTH * width / np.hypot(radii, width) ** 3


def _offsets(psf: Array) -> Array:
    """The column and the row of each sample of a fine PSF from its middle, in image pixels."""
    return (np.indices(psf.shape) - np.array(psf.shape)[:, None, None] // 2)[
        ::-1
    ] / EFFECTIVE_SAMPLING


def _stretches(psf: Array) -> list[Array]:
    x, y = EFFECTIVE_SAMPLING * _offsets(psf)
    dy, dx = np.gradient(psf)
    return [
        _WIDTH_RMS * (x * dx + y * dy + 2 * psf),
        _ELLIPTICITY_RMS * (x * dx - y * dy),
        _ELLIPTICITY_RMS * (x * dy + y * dx),
    ]


def _sampled(picture: Array, offsets: Array) -> Array:
    """Interpolate a picture at columns and rows from its middle. It is 0 beyond its edges."""
    where = [offsets[1] + picture.shape[0] // 2, offsets[0] + picture.shape[1] // 2]
    return scipy.ndimage.map_coordinates(picture, where, order=1)


def _bells(middles: Array, axis: Array, sigma: float) -> Array:
    """Gaussians about each of `middles` along `axis`, cut off before they become subnormal."""
    squares = np.square((axis - middles[..., None]) / sigma)
    return np.where(squares < 40, np.exp(-np.minimum(squares, 40) / 2), 0)
