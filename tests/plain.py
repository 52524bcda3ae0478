"""Slow, obvious versions of what the kernels do."""

import numpy as np
from scipy import ndimage


def plain_starlet(image, n_scales):
    scales = []
    for j in range(n_scales - 1):
        taps = np.zeros(4 * 2**j + 1)
        taps[:: 2**j] = np.array([1, 4, 6, 4, 1]) / 16
        smoothed = ndimage.convolve1d(ndimage.convolve1d(image, taps, 0), taps, 1)
        scales, image = [*scales, image - smoothed], smoothed
    return np.array([*scales, image])
