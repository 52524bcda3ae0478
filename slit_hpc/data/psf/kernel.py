"""From any picture of a PSF to a kernel on the image's pixels: odd, centred, of unit sum."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, EffectivePsf
from slit_hpc.model.settings.noise import NOISE

_LANCZOS_LOBES = 5
# Shares of the brightest pixel. No telescope makes two such peaks with such a trough between them.
_TROUGH, _PEAK = 0.1, 0.5


def core_position(psf: Array) -> tuple[float, float]:
    """The (row, column) centroid of the light above half of the peak."""
    row, column = ndimage.center_of_mass(np.maximum(psf - psf.max() / 2, 0))
    return float(row), float(column)


def fine_position(psf: Array) -> tuple[float, float]:
    """Return the (row, column) centroid of a PSF's core under a Gaussian window.

    Unlike `core_position`, this follows an undersampled core between pixels.
    """
    variance = max(np.count_nonzero(psf > psf.max() / 2) / (2 * math.pi * math.log(2)), 1.0)
    rows, columns = np.indices(psf.shape)
    row, column = core_position(psf)
    for _ in range(20):
        window = np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * variance))
        row, column = ndimage.center_of_mass(psf.clip(0) * window)
    return float(row), float(column)


def offset_of(psf: Array) -> float:
    """The distance from the picture's middle to its core, in pixels."""
    return math.dist(fine_position(psf), (np.array(psf.shape) - 1) / 2)


def count_stars(psf: Array) -> int:
    """The number of separate peaks that are about as bright as the brightest."""
    patches, _ = ndimage.label(psf > _TROUGH * psf.max(), np.ones((3, 3)))
    return len(np.unique(patches[psf > _PEAK * psf.max()]))


def turned(psf: Array, matrix: Array) -> Array:
    """Resample a PSF about its middle. `matrix` takes a new (column, row) step to an old one."""
    flipped, middle = matrix[::-1, ::-1], (np.array(psf.shape) - 1) / 2
    return ndimage.affine_transform(
        psf, flipped, middle - flipped @ middle, order=5, mode="grid-constant"
    )


def psf_kernel(
    psf: Array,
    factor: float,
    image_shape: tuple[int, int],
    *,
    detector: float = 0,
    centre: tuple[float, float] | None = None,
) -> Array:
    """Bin and centre the PSF, and drop the wings that reach no pixel from any other.

    `factor` of its pixels span one of the image's, and `detector` one of the camera's. The image
    is no sharper than the larger of the two. `centre` is by default the picture's middle.
    """
    (rows, columns), (row, column) = psf.shape, core_position(psf)
    row, column = centre or (_middle(rows, row), _middle(columns, column))
    down, across = (
        _resampling(n, middle, factor, max(factor, detector), reach=size - 1)
        for n, middle, size in zip(psf.shape, (row, column), image_shape, strict=True)
    )
    kernel = down @ psf @ across.T
    total = kernel.sum()
    # A kernel that is ready passes bit for bit, so that saving and loading a job changes nothing.
    return kernel if abs(total - 1) < 1e-12 else kernel / total


def effective_psf(
    psf: Array,
    factor: float,
    image_shape: tuple[int, int],
    *,
    box: float = 1,
    centre: tuple[float, float] | None = None,
) -> EffectivePsf:
    """Return the PSF binned into image pixels and centred, at offsets finer than a pixel.

    `factor` of its pixels span one of the image's. `box` of them are summed along each axis, which
    is 1 if the PSF holds the pixel's response already. `centre` is by default the picture's middle.
    """
    (rows, columns), (row, column) = psf.shape, core_position(psf)
    row, column = centre or (_middle(rows, row), _middle(columns, column))
    down, across = (
        _offsets(n, middle, factor, box, reach=size - 1)
        for n, middle, size in zip(psf.shape, (row, column), image_shape, strict=True)
    )
    effective = EffectivePsf(down @ psf @ across.T, 2 if factor >= NOISE.psf_summed_sampling else 1)
    total = effective.on_pixels().sum()
    return (
        effective if abs(total - 1) < 1e-12 else replace(effective, values=effective.values / total)
    )


def _middle(n: int, core: float) -> float:
    """Return the place along an axis of n pixels on which a PSF is centred.

    An even axis may peak on either middle pixel, and is then padded. It may also peak between them,
    and is then shifted by interpolation.
    """
    middle = (n - 1) / 2
    return (
        middle if n % 2 else min((middle, middle - 0.5, middle + 0.5), key=lambda c: abs(c - core))
    )


def _resampling(n: int, centre: float, factor: float, width: float, reach: int) -> Array:
    """Return the share of each of n PSF pixels (columns) that each image pixel (rows) receives."""
    half = _half_side(n, centre, factor, reach)
    distance = np.arange(n) - centre - factor * np.arange(-half, half + 1)[:, None]
    if width < NOISE.psf_summed_sampling and (
        factor != 1 or centre % 1
    ):  # sharing would widen the core
        return _lanczos(distance)
    return _covered(distance, width)


def _offsets(n: int, centre: float, factor: float, width: float, reach: int) -> Array:
    """Return the weight of each of n PSF pixels (columns) at each offset of an effective PSF.

    Sums of whole pixels are interpolated to the offsets.
    """
    half = EFFECTIVE_SAMPLING * _half_side(n, centre, factor, reach)
    wanted = centre + factor / EFFECTIVE_SAMPLING * np.arange(-half, half + 1)[:, None]
    summed = np.arange(-round(width), n + round(width)) + (round(width) + 1) % 2 / 2
    return _lanczos(wanted - summed) @ _covered(summed[:, None] - np.arange(n), width)


def _half_side(n: int, centre: float, factor: float, reach: int) -> int:
    return min(math.ceil((max(centre, n - 1 - centre) + 0.5) / factor - 0.5), reach)


def _lanczos(distance: Array) -> Array:
    window = np.sinc(distance / _LANCZOS_LOBES) * (np.abs(distance) < _LANCZOS_LOBES)
    return np.where(distance % 1 == 0, distance == 0, np.sinc(distance) * window)


def _covered(distance: Array, width: float) -> Array:
    """The share of a unit pixel that lies within a box, at this distance from its middle."""
    return np.clip((width + 1) / 2 - np.abs(distance), 0, 1)
