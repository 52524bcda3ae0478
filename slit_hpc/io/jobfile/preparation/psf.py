"""From any picture of a PSF to a kernel on the image's pixels: odd, centred, of unit sum."""

import math

import numpy as np

from slit_hpc.model.arrays import Array

_LANCZOS_LOBES = 5


def core_position(psf: Array) -> tuple[float, float]:
    """The (row, column) centroid of the light above half of the peak."""
    core = np.maximum(psf - psf.max() / 2, 0)
    row, column = (float(np.sum(core * index) / core.sum()) for index in np.indices(psf.shape))
    return row, column


def psf_kernel(psf: Array, supersampling: int, image_shape: tuple[int, int]) -> Array:
    """Bin and centre the PSF, and drop the wings that reach no pixel from any other."""
    rows, columns = (
        _resampling(n, _centre(n, core), supersampling, reach=size - 1)
        for n, core, size in zip(psf.shape, core_position(psf), image_shape, strict=True)
    )
    kernel = rows @ psf @ columns.T
    total = kernel.sum()
    # A kernel that is ready passes bit for bit, so that saving and loading a job changes nothing.
    return kernel if abs(total - 1) < 1e-12 else kernel / total


def _centre(n: int, core: float) -> float:
    """An even axis is centred on one of its two middle pixels, or between them."""
    middle = (n - 1) / 2
    return (
        middle if n % 2 else min((middle, middle - 0.5, middle + 0.5), key=lambda c: abs(c - core))
    )


def _resampling(n: int, centre: float, factor: int, reach: int) -> Array:
    """The share of each of the n input pixels that each output pixel receives."""
    half = min(math.ceil((max(centre, n - 1 - centre) + 0.5) / factor - 0.5), reach)
    distance = np.arange(n) - centre - factor * np.arange(-half, half + 1)[:, None]
    if factor == 1 and centre % 1:  # sharing between two neighbours would widen the core
        window = np.sinc(distance / _LANCZOS_LOBES) * (np.abs(distance) < _LANCZOS_LOBES)
        return np.sinc(distance) * window
    return np.clip((factor + 1) / 2 - np.abs(distance), 0, 1)
