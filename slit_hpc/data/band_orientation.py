"""Finds how an image without a WCS is oriented, from the light that it shares with another."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads ndimage and fft on first use

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.picture import Picture

_TURN_STEP = 10  # degrees between the turns that are tried
_COMPARED_RADIUS = 4.0  # arcseconds
_LARGEST_SHIFT = 1.0  # arcseconds
_MOST_PIXELS = 96  # along a side of the grid on which the images are compared
_BACKGROUND_WIDTHS = 3  # light that is broader than this many smoothing widths is background
# The gains in the match, in its standard errors, for which an image is mirrored or turned by right
# angles, and for which it is refused because only an oblique turn matches.
_RIGHT_ANGLE_SIGMAS, _OBLIQUE_SIGMAS = 2.5, 5.0
_LEAST_GAIN = 30.0  # in χ², which the best of many shifts and turns can reach on noise alone
_NEGLIGIBLE_SHIFT = 0.2  # arcseconds, which the image's free offset makes up


class Orientation(NamedTuple):
    """One way to lay an image on another."""

    is_mirrored: bool  # in x, before it is turned
    degrees: int  # from +x towards +y
    grid: PixelGrid  # the image's, laid that way
    fit: float  # by how much χ² falls if the other image is taken to show the same light
    error: float  # the scatter that the noise gives that fit


def orientation_keys(first: Band, band: Band) -> dict[str, Any]:
    """Return the keys of `[data]` that mirror or turn a further image to match the first.

    There are none if a WCS or a `pixel_matrix` orients the image, or if it matches as it is.
    """
    data, observation = band.origin.data, band.observation
    is_known = "pixel_matrix" in data or (first.origin.anchor and band.origin.anchor)
    if is_known or not ("pixel_scale" in data or "pixel_scale" in first.origin.data):
        return {}
    if not (orientation := _better_orientation(first.observation, observation)):
        return {}
    if orientation.degrees % 90:
        raise InputError(
            f"the image {band.name} matches {first.name} only if it is "
            f"{'mirrored and ' * orientation.is_mirrored}turned by about {orientation.degrees} "
            "degrees. Give both images their WCS, or state the pixel_matrix of each"
        )
    keys: dict[str, Any] = {"pixel_matrix": orientation.grid.matrix.tolist()}
    if math.dist(orientation.grid.centre, observation.grid.centre) > _NEGLIGIBLE_SHIFT:
        keys["image_center"] = [round(c, 3) + 0.0 for c in orientation.grid.centre]
    return keys


def _better_orientation(first: Observation, other: Observation) -> Orientation | None:
    """Return the orientation in which `other` matches `first`, or None if it does as it is.

    A mirror image or a right angle is preferred to any other turn that fits no better.
    """
    orientations = _all_orientations(first, other)
    as_given, best = orientations[0], max(orientations, key=lambda orientation: orientation.fit)
    square = max(
        (orientation for orientation in orientations if orientation.degrees % 90 == 0),
        key=lambda orientation: orientation.fit,
    )
    if best.fit > square.fit + _OBLIQUE_SIGMAS * max(best.error, _LEAST_GAIN / _RIGHT_ANGLE_SIGMAS):
        return best
    return (
        square
        if square.fit > as_given.fit + max(_RIGHT_ANGLE_SIGMAS * square.error, _LEAST_GAIN)
        else None
    )


def _all_orientations(first: Observation, other: Observation) -> list[Orientation]:
    """Return each turn and mirror image of `other` at its best shift, the unchanged one first."""
    x, y = (c[first.mask] for c in first.grid.coordinates())
    middle = float(x.min() + x.max()) / 2, float(y.min() + y.max()) / 2
    radius = min(float(max(np.ptp(x), np.ptp(y))) / 2, _COMPARED_RADIUS)
    width = max(
        psf_width(first) / 2, psf_width(other) / 2, 2 * (radius + _LARGEST_SHIFT) / _MOST_PIXELS
    )
    side = scipy.fft.next_fast_len(math.ceil(2 * (radius + _LARGEST_SHIFT) / width), real=True)
    common = PixelGrid.square((side, side), width, middle).coordinates()
    inside = np.hypot(common[0] - middle[0], common[1] - middle[1]) <= radius
    reference = Picture(_detail(first, width), first.grid)(*common) * inside
    spectra, detail = np.fft.rfft2([reference, inside]), _detail(other, width)
    lags = np.meshgrid(*2 * [np.fft.fftfreq(side, 1 / (side * width))])
    allowed = np.hypot(*lags) <= _LARGEST_SHIFT
    # Stamps that share a middle are turned about it. Others were lined up on the lens.
    pivot = other.grid.centre if np.allclose(first.grid.centre, other.grid.centre) else middle
    independent = inside.sum() / (2 * math.pi)  # patches of the smoothed noise

    def orientation(is_mirrored: bool, degrees: int) -> Orientation:
        grid = _turned(other.grid, is_mirrored, degrees, pivot)
        picture = Picture(detail, grid)(*common)
        moments = np.fft.rfft2([picture, picture**2])
        product, power = np.fft.irfft2(spectra * moments.conj(), inside.shape)[:, allowed]
        likeness = product / np.sqrt(np.maximum(power * np.square(reference).sum(), 1e-12))
        best = np.argmax(likeness)
        shift = float(lags[0][allowed][best]), float(lags[1][allowed][best])
        shared = float(np.clip(likeness[best], 0, 0.999))
        fit, error = -independent * math.log(1 - shared**2), shared * math.sqrt(2 * independent)
        return Orientation(is_mirrored, degrees, grid.shifted(shift), fit, error)

    return [
        orientation(mirror, degrees)
        for mirror in (False, True)
        for degrees in range(0, 360, _TURN_STEP)
    ]


def _turned(
    grid: PixelGrid, is_mirrored: bool, degrees: int, pivot: tuple[float, float]
) -> PixelGrid:
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    turn = np.round([[cos, -sin], [sin, cos]], 12) @ np.diag([-1 if is_mirrored else 1, 1])
    x, y = pivot + turn @ np.subtract(grid.centre, pivot)
    return PixelGrid(grid.shape, turn @ grid.matrix + 0.0, (float(x), float(y)))


def _detail(observation: Observation, width: float) -> Array:
    """Return an image's structure on a scale in arcseconds, compressed so that no spot rules."""
    level = np.median(observation.noise[observation.mask])
    weight = observation.mask * np.minimum(10 * level / observation.noise, 1) ** 2
    pixels = width / observation.grid.pixel_scale

    def mean(sigma: float) -> Array:
        light, share = (
            scipy.ndimage.gaussian_filter(a, sigma) for a in (observation.image * weight, weight)
        )
        return light / np.maximum(share, 1e-6)

    noise = level / max(2 * math.sqrt(math.pi) * pixels, 1)
    return np.arcsinh((mean(pixels) - mean(_BACKGROUND_WIDTHS * pixels)) / (2 * noise)) * weight
