"""Cosmic rays, by Laplacian edge detection (van Dokkum 2001, in astroscrappy)."""

import numpy as np
from astroscrappy import detect_cosmics
from scipy import ndimage

from slit_hpc.data.doubts import sharp_excess
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.search.lens_finder import FIELD
from slit_hpc.search.view import radii

_SIGNIFICANT = 4.5  # σ, of the Laplacian
_EDGES = 0.3  # of that, for the pixels beside a hit
_CONTRAST = 2.0  # of the Laplacian over the light's own fine structure. Drizzling blunts a hit
_RIM = 3.0  # σ, above which a pixel of a hit needs explaining
_SPIKE, _SHARPER = 6.0, 0.5  # σ; and the light beside it, over what a star would shed there
_FEW = 8  # hits near the lens. An image with more was never cleaned of them
# The share of a hit's light that lensed light must explain for it to be a knot: where hits are
# common, and where they are so rare that a sharp spot on an arc is more likely to belong to it.
_EXPLAINED = 0.4, 0.1


def sharp_pixels(seen: Observation) -> Array:
    """Those with edges as steep as a hit's."""
    unit = np.median(seen.noise[seen.mask])  # the library assumes counts, and single precision
    found, _ = detect_cosmics(
        (seen.image - np.median(seen.image[seen.mask])) / unit,
        inmask=~seen.mask,
        invar=np.where(seen.mask, seen.noise / unit, 1).astype(np.float32) ** 2,
        sigclip=_SIGNIFICANT,
        sigfrac=_EDGES,
        objlim=_CONTRAST,
        satlevel=np.inf,
    )
    return found & seen.mask


def find_hits(seen: Observation, sharp: Array, centre: Point) -> Array:
    """A number above 0 for the pixels of each hit and its rim, and 0 elsewhere.

    A galaxy's nucleus can be as sharp as a hit, so nothing counts beside `centre`.
    """
    found = sharp & (radii(seen.grid, centre) > 1.5 * psf_width(seen))
    return ndimage.label(ndimage.binary_dilation(found) & seen.mask)[0]


def is_riddled(seen: Observation, hits: Array, centre: Point) -> bool:
    """Whether there are many hits near the lens."""
    return len(np.unique(hits[radii(seen.grid, centre) < FIELD])) > _FEW


def true_hits(
    seen: Observation, hits: Array, excess: Array, lensed: Array, centre: Point, riddled: bool
) -> Array:
    """The pixels of the hits that are no image of the source, and of those that the arcs hid.

    `excess` is the image without its galaxies. `lensed` was fitted without the hits, so where it
    predicts their light, the other images of the same knot vouch for it.
    """
    predicted = ndimage.maximum_filter(lensed, 3)  # the lens may misplace light by a pixel
    share = _EXPLAINED[0 if riddled else 1]
    unexplained = (hits > 0) & (excess > _RIM * seen.noise) & (predicted < share * excess)
    spikes = _spikes(seen, excess, lensed) & (radii(seen.grid, centre) > 2.5 * psf_width(seen))
    rays = ndimage.binary_dilation(unexplained, iterations=2) & (hits > 0)
    return rays | (ndimage.binary_dilation(spikes) & seen.mask)


def _spikes(seen: Observation, excess: Array, lensed: Array) -> Array:
    """Pixels that stand out more sharply than the PSF lets any light from the sky do."""
    height = np.minimum(sharp_excess(seen, excess, _SHARPER), (excess - lensed) / seen.noise)
    return height > _SPIKE
