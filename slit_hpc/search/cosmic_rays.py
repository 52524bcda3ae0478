"""Cosmic rays, by Laplacian edge detection (van Dokkum 2001, in astroscrappy)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from astroscrappy import detect_cosmics
from scipy import ndimage

from slit_hpc.data.doubts import sharp_excess
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.view import radii

# Pixels. astroscrappy's median filters copy a border of up to 4 pixels without checking the
# image's size, and so write outside a narrower image.
_LEAST_SIDE = 8
_EDGE_SHARE = 0.3  # of a hit's least significance, which the pixels beside it need
_CONTRAST = 2.0  # of the Laplacian over the light's own fine structure. Drizzling blunts a hit
_RIM_LEVEL = 3.0  # σ of the noise, above which a pixel of a hit needs explaining
_SPIKE_LEVEL = 6.0  # σ of the noise, by which a single pixel must stand out
_SPIKE_SURROUND = 0.5  # the light beside such a pixel, over what a star would shed there
_WING_PIXELS = 2  # from a peak: even a drizzled hit has no light so far out, in some direction
_LEAST_WINGS = 0.5  # of the light that a star has there
_FEW_HITS = 8  # near the lens; an image with more was never cleaned of cosmic rays
# The share of a hit's light that lensed light must explain for it to be a knot: where hits are
# common, and where they are so rare that a sharp spot on an arc is more likely to belong to it.
_EXPLAINED = 0.4, 0.1


def sharp_pixels(observation: Observation) -> Array:
    """True for each pixel whose edges are as steep as a cosmic ray's."""
    if min(observation.grid.shape) < _LEAST_SIDE:
        return np.zeros(observation.grid.shape, bool)
    unit = np.median(
        observation.noise[observation.mask]
    )  # the library assumes counts, and single precision
    sharp, _ = detect_cosmics(
        (observation.image - np.median(observation.image[observation.mask])) / unit,
        inmask=~observation.mask,
        invar=np.where(observation.mask, observation.noise / unit, 1).astype(np.float32) ** 2,
        sigclip=SEARCH.cosmic_ray_significance,
        sigfrac=_EDGE_SHARE,
        objlim=_CONTRAST,
        satlevel=np.inf,
    )
    return sharp & observation.mask


class Hits(NamedTuple):
    """The possible cosmic rays of one image."""

    labels: Array  # a number above 0 for each hit and its rim, and 0 elsewhere
    are_many: bool  # near the lens, as in an image that was never cleaned

    @classmethod
    def around(cls, observation: Observation, sharp: Array, centre: Point) -> "Hits":
        """The hits among the `sharp` pixels, but for the galaxy's nucleus at `centre`."""
        distance = radii(observation.grid, centre)
        candidates = sharp & (distance > 1.5 * psf_width(observation))
        labels = ndimage.label(ndimage.binary_dilation(candidates) & observation.mask)[0]
        labels[np.isin(labels, _resolved(observation, labels))] = 0
        return cls(labels, len(np.unique(labels[distance < SEARCH.field_radius])) > _FEW_HITS)

    def left_out(self, observation: Observation) -> Observation:
        """The observation with all the hits masked."""
        return replace(observation, mask=observation.mask & (self.labels == 0))


def _resolved(observation: Observation, labels: Array) -> Array:
    """The labels of the hits that have a star's wings all round, and so came through the optics."""
    numbers = np.arange(1, labels.max() + 1)
    peaks = np.reshape(
        ndimage.maximum_position(observation.image, labels, numbers), (-1, 2)
    ).astype(int)
    psf = np.pad(observation.psf, 2 * _WING_PIXELS)
    wings, height = _wings(
        np.pad(observation.image, 2 * _WING_PIXELS, "edge"), peaks + 2 * _WING_PIXELS
    )
    of_star, peak = _wings(psf, np.array([np.unravel_index(psf.argmax(), psf.shape)]))
    least = np.maximum(
        _LEAST_WINGS * of_star / peak * height, 2 * observation.noise[tuple(peaks.T)]
    )
    return numbers[(wings > least).all(axis=0)]


def _wings(image: Array, peaks: Array) -> tuple[Array, Array]:
    """The light beside each peak on four lines, and the peak's height, above that further out."""
    steps = _WING_PIXELS * np.array([[[0, 1]], [[1, 0]], [[1, 1]], [[1, -1]]])
    near, far = (
        np.mean([image[tuple(np.moveaxis(peaks + s * n * steps, -1, 0))] for s in (1, -1)], axis=0)
        for n in (1, 2)
    )
    return near - far, image[tuple(peaks.T)] - far


def true_hits(
    observation: Observation, hits: Hits, excess: Array, lensed: Array, nuclei: Sequence[Point]
) -> Array:
    """A mask of the hits that are no image of the source, and of spikes that the arcs had hidden.

    `excess` is the image without its galaxies. `lensed` is a model of the arcs that was fitted
    without the hits, so where it predicts their light, the other images of the same knot vouch for
    it. Nothing counts at the `nuclei` of galaxies.
    """
    predicted = ndimage.maximum_filter(lensed, 3)  # the lens may misplace light by a pixel
    share = _EXPLAINED[0 if hits.are_many else 1]
    unexplained = (
        (hits.labels > 0) & (excess > _RIM_LEVEL * observation.noise) & (predicted < share * excess)
    )
    spikes = _spikes(observation, excess, lensed)
    for centre in nuclei:
        spikes &= radii(observation.grid, centre) > 2.5 * psf_width(observation)
    rays = ndimage.binary_dilation(unexplained, iterations=2) & (hits.labels > 0)
    return rays | (ndimage.binary_dilation(spikes) & observation.mask)


def _spikes(observation: Observation, excess: Array, lensed: Array) -> Array:
    """Pixels that stand out more sharply than the PSF lets any light from the sky do."""
    height = np.minimum(
        sharp_excess(observation, excess, _SPIKE_SURROUND), (excess - lensed) / observation.noise
    )
    return height > _SPIKE_LEVEL
