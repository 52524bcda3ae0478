"""The sub-components of a pixelated source, found with a Laplacian of Gaussian."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from slit_hpc.errors import SolveError
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.model.arrays import Array
from slit_hpc.model.picture import Picture

_MIN_PEAK_SNR = 5.0  # the signal-to-noise that a peak's lensed images must have
_ISOPHOTE = 0.03  # light below this share of a peak's brightness does not count towards its size
_MOST_CANDIDATES = 50  # the most local maxima that are tested for significance


class Peak(NamedTuple):
    """A peak of the source, with its position and its radius in arcseconds."""

    x: float
    y: float
    radius: float  # the half-light radius of the light that is nearer to it than to other peaks


def find_peaks(
    source: Picture, exposure: Exposure, beta: tuple[Array, Array], contrast: float, most: int
) -> list[Peak]:
    """The `most` strongest significant peaks, down to `contrast` times the first.

    `beta` is where the centres of the image's pixels land. The filter is one of those pixels wide.
    """
    width = exposure.grid.pixel_scale
    sigma = width / source.grid.pixel_scale
    response = -(sigma**2) * ndimage.gaussian_laplace(source.values, sigma, mode="nearest")
    tops = ndimage.maximum_filter(response, 2 * round(sigma) + 1)
    rows, columns = np.nonzero((response == tops) & (response > 0))
    order = np.argsort(-response[rows, columns])[:_MOST_CANDIDATES]
    significant = []
    for row, column in zip(rows[order], columns[order], strict=True):
        x, y = source.grid.to_sky(column, row)
        # The filter answers a Gaussian of its own width with half of that Gaussian's height.
        gaussian = np.exp(-((beta[0] - x) ** 2 + (beta[1] - y) ** 2) / (2 * width**2))
        whitened = exposure.forward(exposure.optics.repeated(2 * response[row, column] * gaussian))
        if np.linalg.norm(whitened) > _MIN_PEAK_SNR:
            significant.append((float(x), float(y), response[row, column]))
    if not significant:
        raise SolveError("the starlet source has no significant peak to put a component on")
    points = [
        (x, y) for x, y, height in significant[:most] if height >= contrast * significant[0][2]
    ]
    owner = nearest(points, *source.grid.coordinates())
    return [Peak(*p, _radius(source, p, owner == i)) for i, p in enumerate(points)]


def nearest(points: Sequence[Sequence[float]], x: Array, y: Array) -> Array:
    """The index of the point that is nearest to each (x, y)."""
    return np.argmin([np.hypot(x - point[0], y - point[1]) for point in points], axis=0)


def _radius(source: Picture, point: tuple[float, float], region: Array) -> float:
    bright = source.values >= _ISOPHOTE * source.values[region].max()
    return Picture(source.values * (region & bright), source.grid).half_light_radius(about=point)
