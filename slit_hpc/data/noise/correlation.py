"""Correlation kernels. One is positive definite exactly if its power spectrum is positive."""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.settings.noise import NOISE

_REPAIR_STEPS = 30


def spectrum(kernel: Array) -> Array:
    """Return the power spectrum of a correlation kernel, at finely spaced spatial frequencies."""
    return np.fft.fft2(np.fft.ifftshift(np.pad(kernel, _margin(kernel)))).real


def positive_definite(kernel: Array) -> Array:
    """Return a nearby kernel of the same size, with 1 in the middle and no power below a floor."""
    margin, middle = _margin(kernel), (kernel.shape[0] // 2, kernel.shape[1] // 2)
    for _ in range(_REPAIR_STEPS):  # project in turn on positive spectra and on small kernels
        power = spectrum(kernel)
        if power.min() >= NOISE.min_noise_power:
            break
        raised = np.fft.fftshift(np.fft.ifft2(np.maximum(power, NOISE.min_noise_power)).real)
        kernel = raised[margin:-margin, margin:-margin]
    kernel = (kernel + kernel[::-1, ::-1]) / (2 * kernel[middle])
    kernel[middle] += max(NOISE.min_noise_power - spectrum(kernel).min(), 0) / (
        1 - NOISE.min_noise_power
    )
    return kernel / kernel[middle]


def at_lag(kernel: Array | None, columns: int, rows: int) -> float:
    """Return the correlation at a lag in pixels. A kernel of None means independent pixels."""
    lag = max(abs(columns), abs(rows))
    padded = np.pad(np.ones((1, 1)) if kernel is None else kernel, lag)
    return float(padded[padded.shape[0] // 2 + rows, padded.shape[1] // 2 + columns])


def _margin(kernel: Array) -> int:
    return max(32, *kernel.shape)
