"""The surroundings of a lens, on pixels that are large enough to search quickly."""

import math

import numpy as np
from scipy import ndimage

from slit_hpc.data.spelling import spelt_option
from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.binning import binned
from slit_hpc.model.grid import PixelGrid, Point
from slit_hpc.model.observation import Observation

_FEWEST_PIXELS = 100  # of a view that must hold data
_PSF_REACH = 8  # pixels of a view, beyond which the PSF's wings pass for a part of each object
_LEAST_SHARE = 0.25  # of a large pixel that must hold data, or else it is masked


def cut(
    observation: Observation, centre: Point, reach: float
) -> tuple[Observation, tuple[slice, slice]]:
    """The square that reaches `reach` arcseconds from `centre`, and its slices in the image."""
    middle = np.round(observation.grid.to_pixel(*centre))[::-1].astype(int)
    if np.any(middle < 0) or np.any(middle >= observation.grid.shape):
        raise InputError(
            f"{spelt_option('center')} {centre[0]:g} {centre[1]:g} lies outside the image"
        )
    half = math.ceil(reach / observation.grid.pixel_scale)
    first, last = np.maximum(middle - half, 0), np.minimum(middle + half, observation.grid.shape)
    window = slice(first[0], last[0]), slice(first[1], last[1])
    x, y = observation.grid.to_sky(*(first + last - 1)[::-1] / 2)
    image, noise, mask = (
        np.ascontiguousarray(a[window])
        for a in (observation.image, observation.noise, observation.mask)
    )
    grid = PixelGrid((len(image), image.shape[1]), observation.grid.matrix, (float(x), float(y)))
    return Observation(grid, image, noise, mask, observation.psf, observation.correlation), window


def view_of(observation: Observation, centre: Point, reach: float, pixel: float) -> Observation:
    """The square that reaches `reach` arcseconds from `centre`, binned to about `pixel` each.

    Its noise is taken as independent, at the level that gives an arc its true significance.
    """
    part, factor = (
        cut(observation, centre, reach)[0],
        max(round(pixel / observation.grid.pixel_scale), 1),
    )
    if part.mask.sum() < _FEWEST_PIXELS * factor**2:
        raise InputError(
            f"too few pixels around the image's centre hold data; see {spelt_option('center')}"
        )
    shared = (
        1.0 if observation.correlation is None else max(float(observation.correlation.sum()), 1.0)
    )
    image, noise = (_filled(a, part.mask) for a in (part.image, part.noise))
    whole = np.ones_like(part.mask)
    view = binned(Observation(part.grid, image, noise, whole, part.psf), factor)
    share = binned(Observation(part.grid, 1.0 * part.mask, noise, whole, part.psf), factor).image
    noise = view.noise * np.sqrt(shared / np.maximum(share, _LEAST_SHARE))
    psf = view.psf[
        tuple(slice(max(n // 2 - _PSF_REACH, 0), n // 2 + _PSF_REACH + 1) for n in view.psf.shape)
    ]
    return Observation(view.grid, view.image, noise, share >= _LEAST_SHARE, psf / psf.sum())


def radii(grid: PixelGrid, centre: Point) -> Array:
    """Each pixel's distance from `centre`, in arcseconds."""
    x, y = grid.coordinates()
    return np.hypot(x - centre[0], y - centre[1])


def smoothed(image: Array, weight: Array, width: float) -> Array:
    """The weighted mean around each pixel, over a Gaussian of `width` pixels."""
    total = ndimage.gaussian_filter(weight * 1.0, width)
    return ndimage.gaussian_filter(image * weight, width) / np.maximum(total, 1e-9 * total.max())


def significance(white: Array, width: float) -> Array:
    """The signal-to-noise of a Gaussian of `width` pixels, at each place in a whitened image."""
    point = np.zeros(2 * math.ceil(4 * width) + 1)
    point[point.size // 2] = 1
    norm = np.square(ndimage.gaussian_filter1d(point, width)).sum()
    return ndimage.gaussian_filter(white, width, mode="constant") / norm


def _filled(image: Array, mask: Array) -> Array:
    """The image with masked pixels set from those around, so as not to bias a mean on a slope."""
    filled = np.where(mask, image, smoothed(image, mask, 0.8))
    return np.where(ndimage.binary_dilation(mask, iterations=2), filled, np.median(image[mask]))
