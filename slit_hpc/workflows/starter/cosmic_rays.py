"""Cosmic rays, by Laplacian edge detection (van Dokkum 2001, in astroscrappy)."""

import numpy as np
from astroscrappy import detect_cosmics
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.workflows.starter.view import Point, radii

_SIGNIFICANT = 4.5  # σ, of the Laplacian
_EDGES = 0.3  # of that, for the pixels beside a hit
_CONTRAST = 2.0  # of the Laplacian over the light's own fine structure. Drizzling blunts a hit
_LIKE_A_STAR = 0.4  # of a hit's light that lensed light must explain, for it to be a knot


def find_hits(seen: Observation, centre: Point) -> Array:
    """A number from 1 for the pixels of each hit and its rim, and 0 elsewhere.

    A galaxy's nucleus can be as sharp as a hit, so nothing is sought beside `centre`.
    """
    unit = np.median(seen.noise[seen.mask])  # the library assumes counts, and single precision
    image = (seen.image - np.median(seen.image[seen.mask])) / unit
    found, _ = detect_cosmics(
        image,
        inmask=~seen.mask,
        invar=np.where(seen.mask, seen.noise / unit, 1).astype(np.float32) ** 2,
        sigclip=_SIGNIFICANT,
        sigfrac=_EDGES,
        objlim=_CONTRAST,
        satlevel=np.inf,
    )
    found &= seen.mask & (radii(seen.grid, centre) > 1.5 * psf_width(seen))
    return ndimage.label(ndimage.binary_dilation(found) & seen.mask)[0]


def true_hits(hits: Array, excess: Array, lensed: Array) -> Array:
    """The pixels of the hits that are no image of the source.

    `excess` is the image without its galaxies. `lensed` was fitted without the hits, so where it
    predicts their light, the other images of the same knot vouch for it.
    """
    numbers = np.arange(hits.max() + 1)
    seen, predicted = (ndimage.maximum(image, hits, numbers) for image in (excess, lensed))
    return ((numbers > 0) & (predicted < _LIKE_A_STAR * seen))[hits]
