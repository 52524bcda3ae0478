"""Correlation kernels. One is positive definite exactly if its power spectrum is positive."""

import numpy as np

from slit_hpc.model.arrays import Array

FLOOR = 0.02  # the least power of a repaired kernel, where white noise has 1
_REPAIR_STEPS = 30


def spectrum(kernel: Array) -> Array:
    """The power at finely spaced spatial frequencies."""
    return np.fft.fft2(np.fft.ifftshift(np.pad(kernel, _margin(kernel)))).real


def positive_definite(kernel: Array) -> Array:
    """A nearby kernel of the same size, with 1 in the middle and no power below the floor."""
    margin, middle = _margin(kernel), (kernel.shape[0] // 2, kernel.shape[1] // 2)
    for _ in range(_REPAIR_STEPS):  # project in turn on positive spectra and on small kernels
        power = spectrum(kernel)
        if power.min() >= FLOOR:
            break
        raised = np.fft.fftshift(np.fft.ifft2(np.maximum(power, FLOOR)).real)
        kernel = raised[margin:-margin, margin:-margin]
    kernel = (kernel + kernel[::-1, ::-1]) / (2 * kernel[middle])
    kernel[middle] += max(FLOOR - spectrum(kernel).min(), 0) / (1 - FLOOR)
    return kernel / kernel[middle]


def at_lag(kernel: Array | None, columns: int, rows: int) -> float:
    """The coefficient at a lag in pixels. No kernel means independent pixels."""
    lag = max(abs(columns), abs(rows))
    padded = np.pad(np.ones((1, 1)) if kernel is None else kernel, lag)
    return float(padded[padded.shape[0] // 2 + rows, padded.shape[1] // 2 + columns])


def _margin(kernel: Array) -> int:
    return max(32, *kernel.shape)
