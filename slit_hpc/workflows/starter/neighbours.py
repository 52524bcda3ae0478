"""Objects beside the lens galaxy, found by sep (Barbary 2016), and tested against the lens."""

import math
from dataclasses import dataclass

import numpy as np
import sep
from scipy import ndimage
from scipy.spatial import KDTree

from slit_hpc.model.arrays import Array
from slit_hpc.profiles.lens import trace
from slit_hpc.workflows.starter.arcs import Arcs
from slit_hpc.workflows.starter.compact_fit import CompactFit, mass_of
from slit_hpc.workflows.starter.view import Point, radii

_THRESHOLD = 2.5  # σ of the smoothed image, down to which an object is followed
_FAINTEST = 7.0  # its total signal-to-noise. A fainter one cannot move the lens
_GALAXY_ERROR = 0.03  # of a galaxy's light: its own structure is no neighbour
_EXPLAINED = 0.35  # of an object's light, or of its counter-image's, for it to be lensed
_TESTABLE = 4.0  # the signal-to-noise of a counter-image whose absence would be noticed
_ABSURD = 12.0  # the same for an object that lands on the source, where doubt spares it
_NEAR_SOURCE, _PART_OF_SOURCE = 0.3, 0.7  # of θ_E, in the source plane
_WINGS = 3.0  # an object's mask reaches so many times its rms size


@dataclass(frozen=True, eq=False)
class Neighbour:
    """An object that is no image of the source."""

    centre: Point
    flux: float
    size: float  # rms along its major axis, in arcseconds
    pixels: Array  # of the view, with its wings
    is_arc: bool  # whether it is stretched around the lens


def find_neighbours(arcs: Arcs, fit: CompactFit) -> tuple[list[Neighbour], Array]:
    """The neighbours, brightest first, and the pixels of the objects that are lensed."""
    noise, mask = np.hypot(arcs.noise, _GALAXY_ERROR * arcs.light), arcs.view.mask
    offsets = np.arange(-3, 4) / max(arcs.blur / arcs.pixel / 2.355, 1.0)
    kernel = np.exp(-0.5 * (offsets**2 + offsets[:, None] ** 2))
    sep.set_extract_pixstack(max(4 * mask.size, 300_000))
    objects, numbers = sep.extract(
        np.ascontiguousarray(arcs.image / noise * mask),
        _THRESHOLD,
        err=np.ones(mask.shape),
        filter_kernel=kernel,
        deblend_cont=0.01,
        segmentation_map=True,
    )
    beta = np.column_stack(trace(mass_of(fit.lens), arcs.x, arcs.y))
    found, lensed = [], np.zeros(mask.shape, bool)
    for number, entry in enumerate(objects, start=1):
        own = (numbers == number) & mask
        if not own.any() or (arcs.image / noise)[own].sum() < _FAINTEST * math.sqrt(own.sum()):
            continue
        if _is_lensed(arcs, fit, beta, own):
            lensed |= own
        else:
            found.append(_neighbour(arcs, fit, entry, own))
    return sorted(found, key=lambda neighbour: -neighbour.flux), lensed


def _is_lensed(arcs: Arcs, fit: CompactFit, beta: Array, own: Array) -> bool:
    light = np.maximum(arcs.image, 0)[own]
    if fit.image[own] @ light > _EXPLAINED * (light @ light):
        return True
    landing = np.average(beta[own.ravel()], axis=0, weights=light**2)
    offset = min(math.dist(landing, clump[:2]) for clump in fit.clumps) / fit.theta_E
    # Lensing keeps surface brightness, so pixels that see the same source must be as bright.
    distance, nearest = KDTree(beta[own.ravel()]).query(beta)
    excess = np.maximum(arcs.image - fit.image, 0)[own]
    elsewhere = (distance < 0.7 * arcs.pixel) & ~ndimage.binary_dilation(own, iterations=3).ravel()
    others = arcs.blurred(excess[nearest] * elsewhere)
    # The lens is rough, and may misplace them by a pixel.
    shifts = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
    white = arcs.whiten(np.array([np.roll(others, shift, (0, 1)) for shift in shifts]))
    expected = float(np.linalg.norm(white[0]))
    if expected < (_ABSURD if offset < _NEAR_SOURCE else _TESTABLE):
        return offset < _PART_OF_SOURCE
    return bool((white @ (arcs.data - fit.white)).max() > _EXPLAINED * expected**2)


def _neighbour(arcs: Arcs, fit: CompactFit, entry: np.void, own: Array) -> Neighbour:
    grid, pixels = arcs.view.grid, ndimage.binary_dilation(own, iterations=2)
    ellipse = (entry[key] for key in ("x", "y", "a", "b", "theta"))
    sep.mask_ellipse(pixels, *ellipse, _WINGS)
    x, y = map(float, grid.to_sky(entry["x"], entry["y"]))
    outwards = complex(x - fit.lens[3], y - fit.lens[4])
    along = complex(*grid.matrix @ [math.cos(entry["theta"]), math.sin(entry["theta"])])
    tangential = abs((along * outwards.conjugate()).real) < 0.35 * abs(along * outwards)
    size = float(entry["a"]) * arcs.pixel
    # Few galaxies are this thin and this long, and fewer lie along the ring by chance.
    is_arc = tangential and entry["a"] > 2.2 * entry["b"] and size > 0.15 * abs(outwards)
    outside = radii(grid, (float(fit.lens[3]), float(fit.lens[4])))[own].min() > fit.theta_E
    return Neighbour(
        (x, y), float(arcs.image[pixels].sum()), size, pixels, bool(is_arc and outside)
    )
