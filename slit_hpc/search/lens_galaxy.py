"""Which object in an image is the lens galaxy, if any is."""

import math
from itertools import compress

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid, Point
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.stars import is_star
from slit_hpc.search.view import radii, significance, smoothed, view_of

_CATALOGUE_ERROR = 0.3  # arcseconds within which a catalogue places a galaxy
# The share of the largest round flux that a central peak needs to be surely the galaxy. A lensed
# image so near the centre is far fainter.
_COMPARABLE_FLUX = 0.25
_FAINTEST_GALAXY = 0.02  # of the largest round flux, which a star beside the lens may have
_ANGLES = 36  # directions in which a peak's profile is measured


def find_galaxy(observation: Observation, expected: Point) -> tuple[Point, bool] | None:
    """The lens galaxy's peak and whether it is surely a galaxy, or None if there is no peak.

    It is the peak at the expected place, or else the one with most light all round it. A peak that
    lies elsewhere may be one of the lensed images. A star is chosen only if all the bright peaks
    look like stars, as a compact galaxy does in poor seeing.
    """
    view = view_of(observation, expected, SEARCH.field_radius, SEARCH.view_pixel)
    sky = np.percentile(smoothed(view.image, view.mask, 2)[view.mask], 20)
    smooth = smoothed(view.image - sky, view.mask, 1.0)
    level = significance((view.image - sky) / view.noise * view.mask, 1.0)
    is_peak = (smooth == ndimage.maximum_filter(smooth, 5)) & (level > SEARCH.galaxy_detection)
    is_peak &= radii(view.grid, expected) < view.grid.pixel_scale * min(view.grid.shape) / 4
    x, y = (c[is_peak].tolist() for c in view.grid.coordinates())
    peaks = list(zip(x, y, strict=True))
    if not peaks:
        return None
    fluxes = {peak: _round_flux(view.grid, smooth, peak) for peak in peaks}
    bright = [peak for peak in peaks if fluxes[peak] > _FAINTEST_GALAXY * max(fluxes.values())]
    if not all(stars := [is_star(observation, peak) for peak in bright]):
        peaks = [peak for peak in peaks if peak not in list(compress(bright, stars))]
    roundest = max(peaks, key=fluxes.__getitem__)
    reach = max(_CATALOGUE_ERROR, psf_width(view) / 2)
    central = [peak for peak in peaks if math.dist(peak, expected) < reach]
    if central:
        best = max(central, key=fluxes.__getitem__)
        if fluxes[best] > _COMPARABLE_FLUX * fluxes[roundest]:
            return best, True
        if math.dist(best, roundest) > 2 * reach:  # else it is a ripple on that galaxy
            return best, False
    return roundest, math.dist(roundest, expected) < 2 * reach


def _round_flux(grid: PixelGrid, picture: Array, centre: Point) -> float:
    """The flux around `centre`, to a factor, that three quarters of all directions show.

    Only a profile that keeps falling counts, so an arc gets little and a galaxy most of its light.
    """
    steps = np.arange(max(grid.shape) // 2)
    offset = np.outer(grid.pixel_scale * steps, np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES))
    column, row = grid.to_pixel(centre[0] + offset.real, centre[1] + offset.imag)
    profile = np.percentile(ndimage.map_coordinates(picture, [row, column], order=1), 25, axis=1)
    return float(np.maximum(np.minimum.accumulate(profile), 0) @ steps)
