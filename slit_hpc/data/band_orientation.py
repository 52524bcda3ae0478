"""Which way round an image without a WCS lies, from the light that it shares with another."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads ndimage and fft on first use

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Band
from slit_hpc.model.observation import Observation, psf_width
from slit_hpc.model.picture import Picture

_STEP = 10  # degrees between the turns that are tried
_FIELD, _REACH = 4.0, 1.0  # arcseconds: the radius that is compared, and the largest shift
_MOST_PIXELS = 96  # along a side of the grid on which they are compared
_BACKGROUND = 3  # of the smoothing's width, beyond which light counts as background
# In standard errors of a fit: the gains for which an image is laid otherwise, and is refused.
_SQUARE, _OBLIQUE = 2.5, 5.0
_LEAST_GAIN = 30.0  # in χ², which the best of many shifts and turns can reach on noise alone
_SAME_PLACE = 0.2  # arcseconds, which the image's free offset makes up


class Lie(NamedTuple):
    """One way to lay an image on another."""

    is_mirrored: bool  # in x, before it is turned
    degrees: int  # from +x towards +y
    grid: PixelGrid  # the image's, laid that way
    fit: float  # by how much χ² falls if the other image is taken to show the same light
    error: float  # the scatter that the noise gives that fit


def orientation_keys(first: Band, band: Band) -> dict[str, Any]:
    """The keys that lay a further image like the first, if no WCS does and it lies otherwise."""
    data, seen = band.origin.data, band.observation
    is_known = "pixel_matrix" in data or (first.origin.anchor and band.origin.anchor)
    if is_known or not ("pixel_scale" in data or "pixel_scale" in first.origin.data):
        return {}
    if not (lie := _better_lie(first.observation, seen)):
        return {}
    if lie.degrees % 90:
        raise InputError(
            f"the image {band.name} matches {first.name} only if it is "
            f"{'mirrored and ' * lie.is_mirrored}turned by about {lie.degrees} degrees. Give both "
            "images their WCS, or state the pixel_matrix of each"
        )
    keys: dict[str, Any] = {"pixel_matrix": lie.grid.matrix.tolist()}
    if math.dist(lie.grid.centre, seen.grid.centre) > _SAME_PLACE:
        keys["image_center"] = [round(c, 3) + 0.0 for c in lie.grid.centre]
    return keys


def _better_lie(first: Observation, other: Observation) -> Lie | None:
    """How the other image must be laid to match the first, if not as it lies.

    A mirror image or a right angle is preferred to any other turn that fits no better.
    """
    lies = _all_lies(first, other)
    as_it_lies, best = lies[0], max(lies, key=lambda lie: lie.fit)
    square = max((lie for lie in lies if lie.degrees % 90 == 0), key=lambda lie: lie.fit)
    if best.fit > square.fit + _OBLIQUE * max(best.error, _LEAST_GAIN / _SQUARE):
        return best
    return (
        square if square.fit > as_it_lies.fit + max(_SQUARE * square.error, _LEAST_GAIN) else None
    )


def _all_lies(first: Observation, other: Observation) -> list[Lie]:
    """Each turn and mirror image at its best shift, starting with the image as it lies."""
    x, y = (c[first.mask] for c in first.grid.coordinates())
    middle = float(x.min() + x.max()) / 2, float(y.min() + y.max()) / 2
    radius = min(float(max(np.ptp(x), np.ptp(y))) / 2, _FIELD)
    width = max(psf_width(first) / 2, psf_width(other) / 2, 2 * (radius + _REACH) / _MOST_PIXELS)
    side = scipy.fft.next_fast_len(math.ceil(2 * (radius + _REACH) / width), real=True)
    common = PixelGrid.square((side, side), width, middle).coordinates()
    inside = np.hypot(common[0] - middle[0], common[1] - middle[1]) <= radius
    reference = Picture(_detail(first, width), first.grid)(*common) * inside
    spectra, detail = np.fft.rfft2([reference, inside]), _detail(other, width)
    lags = np.meshgrid(*2 * [np.fft.fftfreq(side, 1 / (side * width))])
    allowed = np.hypot(*lags) <= _REACH
    # Stamps that share a middle are turned about it. Others were lined up on the lens.
    pivot = other.grid.centre if np.allclose(first.grid.centre, other.grid.centre) else middle
    independent = inside.sum() / (2 * math.pi)  # patches of the smoothed noise

    def lie(is_mirrored: bool, degrees: int) -> Lie:
        grid = _turned(other.grid, is_mirrored, degrees, pivot)
        picture = Picture(detail, grid)(*common)
        own = np.fft.rfft2([picture, picture**2])
        product, power = np.fft.irfft2(spectra * own.conj(), inside.shape)[:, allowed]
        likeness = product / np.sqrt(np.maximum(power * np.square(reference).sum(), 1e-12))
        best = np.argmax(likeness)
        shift = float(lags[0][allowed][best]), float(lags[1][allowed][best])
        shared = float(np.clip(likeness[best], 0, 0.999))
        fit, error = -independent * math.log(1 - shared**2), shared * math.sqrt(2 * independent)
        return Lie(is_mirrored, degrees, grid.shifted(shift), fit, error)

    return [lie(mirror, degrees) for mirror in (False, True) for degrees in range(0, 360, _STEP)]


def _turned(
    grid: PixelGrid, is_mirrored: bool, degrees: int, pivot: tuple[float, float]
) -> PixelGrid:
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    turn = np.round([[cos, -sin], [sin, cos]], 12) @ np.diag([-1 if is_mirrored else 1, 1])
    x, y = pivot + turn @ np.subtract(grid.centre, pivot)
    return PixelGrid(grid.shape, turn @ grid.matrix + 0.0, (float(x), float(y)))


def _detail(seen: Observation, width: float) -> Array:
    """An image's structure on that scale in arcseconds, compressed so that no bright spot rules."""
    level = np.median(seen.noise[seen.mask])
    weight = seen.mask * np.minimum(10 * level / seen.noise, 1) ** 2
    pixels = width / seen.grid.pixel_scale

    def mean(sigma: float) -> Array:
        light, share = (
            scipy.ndimage.gaussian_filter(a, sigma) for a in (seen.image * weight, weight)
        )
        return light / np.maximum(share, 1e-6)

    noise = level / max(2 * math.sqrt(math.pi) * pixels, 1)
    return np.arcsinh((mean(pixels) - mean(_BACKGROUND * pixels)) / (2 * noise)) * weight
