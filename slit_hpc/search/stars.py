"""Telling a star from a galaxy, by whether its light falls off as the PSF does."""

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import Point
from slit_hpc.model.observation import Observation, psf_width

_ANGLES = 24  # directions whose median is the profile, so that spikes and arcs do not count
_STEP = 0.25  # pixels between the profile's radii
_CORE, _WING = 0.5, 0.05  # the shares of the peak between which the profile is compared
_MOST_EXCESS = 1.6  # the factor by which a star may fall less than the PSF over that range
_WIDEST = 1.3  # times the PSF's radius at half maximum, which only a saturated star exceeds
_FLAT_TOP = 0.85  # of the peak: a saturated core is still so bright at most of that radius
_LEAST_WING = 1.0  # σ of a pixel: an object whose wing is fainter cannot be told from a star


def is_star(observation: Observation, place: Point) -> bool:
    """Whether the object within two pixels of a place is a bright star, saturated or not."""
    grid, psf = observation.grid, observation.psf
    reach = round(min(min(psf.shape) // 2, 8 * psf_width(observation) / grid.pixel_scale))
    column, row = (float(at) for at in grid.to_pixel(*place))
    steps = np.arange(-reach - 2, reach + 3)
    at = np.ix_(round(row) + steps, round(column) + steps)
    at = tuple(np.clip(index, 0, size - 1) for index, size in zip(at, grid.shape, strict=True))
    image, mask = observation.image[at], observation.mask[at]
    if not mask.any():
        return False
    is_core = np.hypot(*np.meshgrid(steps, steps)) <= reach / 2
    image = np.where(mask, image, np.where(is_core, image[mask].max(), np.median(image[mask])))
    radii = np.arange(0, reach, _STEP)
    light, model = (_profile(picture, radii) for picture in (image, psf))
    if _WING * light[0] <= _LEAST_WING * np.median(observation.noise[at][mask]):
        return False
    inner, outer = (int(np.argmax(light < share * light[0])) for share in (_CORE, _WING))
    is_narrow = inner <= _WIDEST * np.argmax(model < _CORE * model[0]) + 0.5
    is_saturated = light[int(0.6 * inner)] > _FLAT_TOP * light[0] and inner < radii.size / 2
    falls_alike = light[outer] * model[inner] < _MOST_EXCESS * model[outer] * light[inner]
    return bool((is_narrow or is_saturated) and falls_alike)


def _profile(picture: Array, radii: Array) -> Array:
    """The median of a picture on circles about the peak near its middle, less that on the last."""
    rows, columns = np.indices(picture.shape) - (np.reshape(picture.shape, (2, 1, 1)) - 1) / 2
    near = picture * (np.hypot(rows, columns) < max(3, radii[-1] / 2))
    row, column = ndimage.center_of_mass(np.maximum(near - near.max() / 2, 0) + 1e-300)
    z = np.outer(radii, np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES))
    samples = ndimage.map_coordinates(picture, [row + z.imag, column + z.real], mode="nearest")
    profile = np.median(samples, axis=1)
    return profile - profile[-1]
