"""Binning an observation onto larger pixels, on which a rough fit is quicker."""

from dataclasses import replace
from functools import partial

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.observation import Observation


def binned(observation: Observation, factor: int) -> Observation:
    """The observation on pixels that are each the mean of `factor` x `factor` of its own.

    A large pixel is fitted only if all of its small ones are. The noise is taken as independent.
    """
    if factor == 1:
        return replace(observation, correlation=None, effective_psf=None)
    rows, columns = (n // factor for n in observation.grid.shape)
    mean = partial(_block_means, factor=factor)
    x, y = observation.grid.to_sky((columns * factor - 1) / 2, (rows * factor - 1) / 2)
    grid = PixelGrid((rows, columns), factor * observation.grid.matrix, (float(x), float(y)))
    down, across = (_shares(n, factor) for n in observation.psf.shape)
    noise = np.sqrt(mean(observation.noise**2)) / factor
    psf = down @ observation.psf @ across.T
    return Observation(grid, mean(observation.image), noise, mean(observation.mask) == 1, psf)


def can_bin(mask: Array, factor: int) -> bool:
    """Whether at least half of the fitted area survives binning, as a thin mask's may not."""
    return bool((_block_means(mask, factor) == 1).sum() * factor**2 >= mask.sum() / 2)


def _block_means(image: Array, factor: int) -> Array:
    rows, columns = (n // factor for n in image.shape)
    blocks = image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor)
    return blocks.mean(axis=(1, 3))


def _shares(length: int, factor: int) -> Array:
    """The matrix that bins a PSF along one axis, with a column for each of its `length` pixels.

    A column says how a shift by so many small pixels divides a large pixel's light among large
    ones.
    """
    reach = -(-(length // 2) // factor)
    shifts = (np.arange(length) - length // 2) / factor
    return np.maximum(1 - np.abs(np.arange(-reach, reach + 1)[:, None] - shifts), 0)
